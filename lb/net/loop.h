/* A worker's event loop: libuv, with a run queue and coarse timers on top. Events only schedule
 * tasks, and tasks run one at a time after a round of events, so no handler is ever re-entered and
 * a task may free its own object. All of it is for the loop's thread alone. */
#pragma once

#include <stdint.h>
#include <uv.h>

#include "lb/base/list.h"
#include "lb/net/coalescing.h"
#include "lb/net/pipe.h"
#include "lb/net/watch.h"

#define TIMER_TICK_MS 16
#define TIMER_SLOTS 1024

struct task {
    struct list link;
    void (*run)(struct task *task);
};

/* Fires up to a tick late, never early. Moving it later costs one store. */
struct timer {
    struct list link;
    uint64_t deadline_ms, filed_ms;
    void (*expire)(struct timer *timer);
};

struct loop {
    uv_loop_t uv;
    uv_check_t after_poll;
    uv_prepare_t before_poll;
    uv_timer_t tick;
    struct reset_set resets;
    struct list tasks;
    unsigned event_count; /* since the tasks last ran */
    struct coalescing coalescing;
    struct transport *last_reader; /* the transport that holds the large read buffer */
    struct list closing_transports, passive_closes;
    unsigned passive_close_count;
    struct pipe_store pipes;
    uint64_t last_tick, next_tick; /* in ticks of the loop's clock */
    struct list wheel[TIMER_SLOTS];
};

int loop_init(struct loop *loop);
void loop_deinit(struct loop *loop); /* every other handle must be closed or closing */

/* For the end of a socket's callback, which must touch nothing afterwards: tasks may run now. */
void loop_note_event(struct loop *loop, int fd);

static inline uint64_t loop_now_ms(const struct loop *loop)
{
    return uv_now(&loop->uv);
}

static inline void task_init(struct task *task, void (*run)(struct task *task))
{
    list_init(&task->link);
    task->run = run;
}

/* Runs it in this round, behind those that wait. Does nothing if it is NULL or already waits. */
static inline void task_schedule(struct loop *loop, struct task *task)
{
    if (task && list_is_empty(&task->link))
        list_append(&loop->tasks, &task->link);
}

/* Runs it next, also if it already waits. */
static inline void task_schedule_first(struct loop *loop, struct task *task)
{
    list_remove(&task->link);
    list_append(loop->tasks.next, &task->link);
}

static inline void task_cancel(struct task *task)
{
    list_remove(&task->link);
}

static inline void timer_init(struct timer *timer, void (*expire)(struct timer *timer))
{
    list_init(&timer->link);
    timer->expire = expire;
}

void timer_start(struct loop *loop, struct timer *timer, uint64_t delay_ms); /* or restarts it */

static inline void timer_stop(struct timer *timer)
{
    list_remove(&timer->link);
}

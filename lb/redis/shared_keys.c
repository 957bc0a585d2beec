/* The Redis thread, and the orders' way to it and back. */
#include "lb/redis/internal.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/param.h>

#include "lb/base/block.h"
#include "lb/base/log.h"
#include "lb/base/seed.h"
#include "lb/redis/access.h"

#define FORMAT 1 /* of everything that is stored */
#define BEAT_MS 250
#define FIRST_ATTEMPT_MIN_S 1
#define FIRST_ATTEMPT_MAX_S 5
#define LAST_ORDERS_MS 500
#define COMPLAINT_INTERVAL_MS 60000

bool order_take_place(struct shared_keys *keys, bool is_awaited)
{
    if (keys->state == SHARING_DOWN)
        return false;
    if (keys->order_count++ < (is_awaited ? ORDERS_MAX : ORDERS_MAX / 2))
        return true;
    order_forgo(keys);
    return false;
}

void order_forgo(struct shared_keys *keys)
{
    keys->order_count--;
    keys->dropped++;
}

void order_submit(struct order *order)
{
    struct shared_keys *keys = order->keys;

    pthread_mutex_lock(&keys->lock);
    list_append(&keys->mailbox, &order->link);
    pthread_mutex_unlock(&keys->lock);
    uv_async_send(&keys->wakeup);
}

void order_finish(struct order *order)
{
    struct inbox *inbox = order->inbox;

    order->keys->order_count--;
    if (!inbox) {
        order->end(order);
        return;
    }
    pthread_mutex_lock(&inbox->lock);
    if (list_is_empty(&inbox->orders) && inbox->wakeup)
        uv_async_send(inbox->wakeup);
    list_append(&inbox->orders, &order->link);
    pthread_mutex_unlock(&inbox->lock);
}

void shared_keys_deliver(struct shared_keys *keys, unsigned index)
{
    struct inbox *inbox = &keys->inboxes[index];
    struct list orders;

    pthread_mutex_lock(&inbox->lock);
    list_move(&orders, &inbox->orders);
    pthread_mutex_unlock(&inbox->lock);
    list_for_each (link, &orders) {
        struct order *order = container_of(link, struct order, link);

        list_remove(link);
        order->end(order);
    }
}

void shared_keys_set_wakeup(struct shared_keys *keys, unsigned index, uv_async_t *wakeup)
{
    pthread_mutex_lock(&keys->inboxes[index].lock);
    keys->inboxes[index].wakeup = wakeup;
    pthread_mutex_unlock(&keys->inboxes[index].lock);
}

void shared_keys_publish(struct shared_keys *keys, struct snapshot *snapshot)
{
    pthread_mutex_lock(&keys->lock);
    struct snapshot *unread = keys->next_snapshot;
    keys->next_snapshot = snapshot_ref(snapshot);
    pthread_mutex_unlock(&keys->lock);
    snapshot_unref(unread);
    uv_async_send(&keys->wakeup);
}

void shared_keys_complain(struct shared_keys *keys, const char *text)
{
    if (loop_now_ms(&keys->loop) < keys->quiet_until_ms)
        return;
    keys->quiet_until_ms = loop_now_ms(&keys->loop) + COMPLAINT_INTERVAL_MS;
    log_warning("redis: %s", text);
}

static void on_changed(struct redis_master *master)
{
    struct shared_keys *keys = container_of(master, struct shared_keys, master);
    enum sharing_state pace = master->commands.is_slow ? SHARING_SLOW : SHARING_UP;

    if (master->is_up && keys->state == SHARING_DOWN) {
        counter_add(&keys->connects, 1);
        keys->is_deaf = master->is_deaf;
        restore_all(keys);
    }
    keys->state = master->is_up ? pace : SHARING_DOWN;
    if (keys->state == SHARING_SLOW)
        shared_keys_complain(keys, "it answers later than redis.timeout, so requests do not wait");
    if (master->is_up || master->has_failed) {
        pthread_mutex_lock(&keys->lock);
        keys->has_tried = true;
        pthread_cond_signal(&keys->tried);
        pthread_mutex_unlock(&keys->lock);
    }
}

static void on_heard(struct redis_master *master, struct span message)
{
    script_hear(container_of(master, struct shared_keys, master), message);
}

static void beat(struct timer *timer)
{
    struct shared_keys *keys = container_of(timer, struct shared_keys, beat);

    if (keys->stop_by_ms) {
        if (keys->order_count == 0 || loop_now_ms(&keys->loop) >= keys->stop_by_ms)
            uv_stop(&keys->loop.uv);
        timer_start(&keys->loop, timer, 0);
        return;
    }
    redis_master_tend(&keys->master);
    restore_tend(keys);
    if (loop_now_ms(&keys->loop) >= keys->roster_due_ms)
        roster_write(keys);
    roster_release(keys, false);
    block_cache_trim();
    timer_start(&keys->loop, timer, BEAT_MS);
}

static void on_wakeup(uv_async_t *handle)
{
    struct shared_keys *keys = container_of(handle, struct shared_keys, wakeup);
    struct list orders;

    pthread_mutex_lock(&keys->lock);
    struct snapshot *snapshot = keys->next_snapshot, *former = keys->snapshot;
    bool is_asked_to_stop = keys->is_asked_to_stop;
    keys->next_snapshot = NULL;
    list_move(&orders, &keys->mailbox);
    pthread_mutex_unlock(&keys->lock);

    if (snapshot) {
        keys->snapshot = snapshot;
        roster_follow(keys, former);
        snapshot_unref(former);
        if (keys->restoration.is_running) /* the pools may have changed places */
            keys->has_missed = true;
    }
    list_for_each (link, &orders) {
        struct order *order = container_of(link, struct order, link);

        list_remove(link);
        order->run(order);
    }
    if (is_asked_to_stop && !keys->stop_by_ms) {
        keys->stop_by_ms = loop_now_ms(&keys->loop) + LAST_ORDERS_MS;
        restore_pause(keys);
        beat(&keys->beat);
    }
}

static void discount(uv_handle_t *handle, void *context)
{
    (void)context;
    uv_unref(handle);
}

static void *run(void *argument)
{
    struct shared_keys *keys = argument;

    pthread_setname_np(pthread_self(), "redis");
    beat(&keys->beat);
    uv_run(&keys->loop.uv, UV_RUN_DEFAULT);

    keys->state = SHARING_DOWN;
    redis_master_deinit(&keys->master);
    roster_release(keys, true);
    timer_stop(&keys->beat);
    restore_pause(keys);
    /* With no handle in the count, the loop ends once no name is being resolved. */
    uv_walk(&keys->loop.uv, discount, NULL);
    uv_run(&keys->loop.uv, UV_RUN_DEFAULT);
    block_cache_clear();
    return NULL;
}

/* Signals are the control thread's. */
static int start_thread(struct shared_keys *keys)
{
    sigset_t all, former;

    sigfillset(&all);
    sigdelset(&all, SIGSEGV);
    pthread_sigmask(SIG_SETMASK, &all, &former);
    int error = pthread_create(&keys->thread, NULL, run, keys);
    pthread_sigmask(SIG_SETMASK, &former, NULL);
    return -error;
}

static int start(struct shared_keys *keys)
{
    int error = loop_init(&keys->loop);

    if (error)
        return error;
    error = uv_async_init(&keys->loop.uv, &keys->wakeup, on_wakeup);
    if (!error && (error = start_thread(keys)))
        uv_close((uv_handle_t *)&keys->wakeup, NULL);
    if (error)
        loop_deinit(&keys->loop);
    return error;
}

/* An instance that served before it could ask would send sessions astray. */
static void await_first_attempt(struct shared_keys *keys)
{
    struct timespec deadline;

    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec +=
        MIN(FIRST_ATTEMPT_MIN_S + keys->settings->timeout_ms / 1000, FIRST_ATTEMPT_MAX_S);
    pthread_mutex_lock(&keys->lock);
    while (!keys->has_tried && pthread_cond_timedwait(&keys->tried, &keys->lock, &deadline) == 0)
        continue;
    pthread_mutex_unlock(&keys->lock);
}

static void choose_names(struct shared_keys *keys)
{
    uint64_t id = seed_new();

    snprintf(keys->prefix, sizeof(keys->prefix), "%s%d:", keys->settings->prefix, FORMAT);
    snprintf(keys->channel, sizeof(keys->channel), "%schanges", keys->prefix);
    snprintf(keys->probe_key, sizeof(keys->probe_key), "%sprobe", keys->prefix);
    snprintf(keys->marker_key, sizeof(keys->marker_key), "%sinstance:%016" PRIx64, keys->prefix,
             id);
    script_name(keys->script_id);
}

static void init(struct shared_keys *keys)
{
    for (unsigned i = 0; i < keys->inbox_count; i++) {
        pthread_mutex_init(&keys->inboxes[i].lock, NULL);
        list_init(&keys->inboxes[i].orders);
    }
    pthread_mutex_init(&keys->lock, NULL);
    pthread_cond_init(&keys->tried, NULL);
    list_init(&keys->mailbox);
    list_init(&keys->errands);
    list_init(&keys->parked);
    timer_init(&keys->beat, beat);
    choose_names(keys);
    restore_init(keys);
    keys->epoch = 1;
    keys->master = (struct redis_master){.channel = keys->channel,
                                         .probe_key = keys->probe_key,
                                         .changed = on_changed,
                                         .heard = on_heard};
    redis_master_init(&keys->master, &keys->loop, keys->settings, keys->tls_context);
}

static void release(struct shared_keys *keys)
{
    tls_context_unref(keys->tls_context);
    free(keys->inboxes);
    free(keys);
}

int shared_keys_new(struct shared_keys **out, const struct redis_settings *settings,
                    unsigned worker_count, struct problem *problem)
{
    struct shared_keys *keys = cache_lines_alloc(1, sizeof(*keys));

    if (!keys)
        return problem_no_memory(problem);
    keys->settings = settings;
    keys->inbox_count = worker_count + 1;
    keys->inboxes = cache_lines_alloc(keys->inbox_count, sizeof(*keys->inboxes));

    int error = keys->inboxes ? redis_access_load(&keys->tls_context, settings, problem)
                              : problem_no_memory(problem);
    if (!error) {
        init(keys);
        if ((error = start(keys)))
            problem_set(problem, error, "redis", "cannot start its thread: %s", strerror(-error));
    }
    if (error) {
        release(keys);
        return error;
    }
    await_first_attempt(keys);
    *out = keys;
    return 0;
}

void shared_keys_free(struct shared_keys *keys)
{
    if (!keys)
        return;
    pthread_mutex_lock(&keys->lock);
    keys->is_asked_to_stop = true;
    pthread_mutex_unlock(&keys->lock);
    uv_async_send(&keys->wakeup);
    pthread_join(keys->thread, NULL);

    for (unsigned i = 0; i < keys->inbox_count; i++)
        shared_keys_deliver(keys, i);
    uv_close((uv_handle_t *)&keys->wakeup, NULL);
    loop_deinit(&keys->loop);
    snapshot_unref(keys->snapshot);
    release(keys);
}

enum sharing_state shared_keys_state(const struct shared_keys *keys)
{
    return keys->state;
}

const char *shared_keys_prefix(const struct shared_keys *keys)
{
    return keys->prefix;
}

struct sharing_totals shared_keys_totals(const struct shared_keys *keys)
{
    struct sharing_totals totals = {
        .state = keys->state,
        .connects = counter_get(&keys->connects),
        .commands = counter_get(&keys->commands),
        .errors = counter_get(&keys->errors),
        .dropped = keys->dropped,
        .conflicts = counter_get(&keys->conflicts),
        .notices = counter_get(&keys->notices),
        .restored = counter_get(&keys->restored),
    };

    for (unsigned i = 0; i < keys->inbox_count; i++) {
        totals.waits += counter_get(&keys->inboxes[i].waits);
        totals.timeouts += counter_get(&keys->inboxes[i].timeouts);
        totals.waited_us += counter_get(&keys->inboxes[i].waited_us);
    }
    return totals;
}

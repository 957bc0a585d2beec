/* One thread of the data plane, as the code that runs on it sees it. */
#pragma once

#include <pthread.h>

#include "lb/advice/sampler.h"
#include "lb/channel/io_context.h"
#include "lb/pool/queue.h"
#include "lb/proxy/published.h"

/* What all workers share. */
struct worker_group {
    struct access_log *access_log;
    struct shared_keys *shared_keys; /* NULL without Redis; set before the first snapshot */
    unsigned size;
    uv_async_t wakeup; /* of the control loop: a snapshot is spent, a worker has finished, or: */
    atomic_bool has_suspect; /* an upstream wants a check */
    atomic_uint running;     /* workers */
    /* When each phase of the drain begins, on the loops' clock; 0 until there is a drain. */
    _Atomic uint64_t drain_idle_ms, drain_force_ms;
    alignas(CACHE_LINE) atomic_uint clients;
};

struct worker {
    struct worker_group *group;
    struct published_snapshot *published;     /* the newest that it has taken; NULL at first */
    struct published_snapshot *_Atomic inbox; /* a newer one, left by the control thread */

    struct shared_keys *shared_keys; /* the group's, from the first snapshot on */

    struct list acceptors;
    struct list exchanges, streams;
    struct waiter_inbox waiters;
    int descriptor_ceiling; /* the descriptors above it are not for new clients */

    struct timer housekeeping, drain_timer;
    unsigned housekeeping_count;
    uv_async_t wakeup;
    pthread_t thread;
    struct io_context io; /* with the limits of the newest snapshot */
    struct sampler sampler;
};

/* For the control thread. worker_start() returns 0 or -errno. worker_stop() waits for the end of
 * a drain, and frees the worker. */
int worker_start(struct worker **out, struct worker_group *group, unsigned index);
void worker_post(struct worker *worker, struct published_snapshot *published);
void worker_wake(struct worker *worker);
void worker_stop(struct worker *worker);

void worker_read_inbox(struct worker *worker);
void worker_report_suspect(struct worker *worker);

/* Takes up the newest published snapshot, if there is one. */
static inline void worker_refresh(struct worker *worker)
{
    if (atomic_load_explicit(&worker->inbox, memory_order_relaxed))
        worker_read_inbox(worker);
}

/* Borrowed until the next worker_refresh(). */
static inline const struct snapshot *worker_snapshot(const struct worker *worker)
{
    return worker->published->snapshot;
}

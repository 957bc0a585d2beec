/* Starts and stops the workers, and hands them each published snapshot. */
#include "lb/proxy/balancer.h"

#include <errno.h>
#include <stdlib.h>

#include "lb/proxy/worker.h"
#include "lb/redis/shared_keys.h"

#define MEMORY_WAIT_MS 10

struct balancer {
    struct worker_group group;
    struct snapshot *snapshot; /* the newest */
    struct list published;
    void (*done)(void *context);
    void *context;
    void (*notify_suspect)(void *context);
    void *suspect_context;
    struct worker *workers[WORKERS_MAX];
};

static uint64_t now_ms(struct balancer *balancer)
{
    uv_update_time(balancer->group.wakeup.loop);
    return uv_now(balancer->group.wakeup.loop);
}

static void free_spent_snapshots(struct balancer *balancer)
{
    list_for_each (link, &balancer->published) {
        struct published_snapshot *published = container_of(link, struct published_snapshot, link);

        if (atomic_load(&published->holders) == 0) {
            list_remove(link);
            published_free(published);
        }
    }
}

static void on_wakeup(uv_async_t *handle)
{
    struct balancer *balancer = container_of(handle, struct balancer, group.wakeup);
    void (*done)(void *context) = balancer->done;

    free_spent_snapshots(balancer);
    if (balancer->group.shared_keys)
        shared_keys_deliver(balancer->group.shared_keys, balancer->group.size);
    if (atomic_exchange(&balancer->group.has_suspect, false) && balancer->notify_suspect)
        balancer->notify_suspect(balancer->suspect_context);
    if (done && atomic_load(&balancer->group.running) == 0) {
        balancer->done = NULL;
        done(balancer->context);
    }
}

int balancer_new(struct balancer **out, uv_loop_t *control_loop, unsigned worker_count,
                 struct access_log *access_log)
{
    if (worker_count == 0 || worker_count > WORKERS_MAX)
        return -EINVAL;
    struct balancer *balancer = aligned_alloc(alignof(struct balancer), sizeof(*balancer));
    if (!balancer)
        return -ENOMEM;
    *balancer = (struct balancer){.group = {.access_log = access_log, .size = worker_count}};
    list_init(&balancer->published);
    int result = uv_async_init(control_loop, &balancer->group.wakeup, on_wakeup);
    if (result < 0) {
        free(balancer);
        return result;
    }

    for (unsigned i = 0; i < worker_count && result == 0; i++)
        result = worker_start(&balancer->workers[i], &balancer->group, i);
    if (result < 0) {
        balancer_free(balancer);
        return result;
    }
    *out = balancer;
    return 0;
}

int balancer_share_keys(struct balancer *balancer, const struct redis_settings *settings,
                        struct problem *problem)
{
    struct worker_group *group = &balancer->group;
    int error = settings ? shared_keys_new(&group->shared_keys, settings, group->size, problem) : 0;

    if (!group->shared_keys)
        return error;
    for (unsigned i = 0; i < group->size; i++)
        shared_keys_set_wakeup(group->shared_keys, i, &balancer->workers[i]->wakeup);
    shared_keys_set_wakeup(group->shared_keys, group->size, &group->wakeup);
    return 0;
}

struct shared_keys *balancer_shared_keys(const struct balancer *balancer)
{
    return balancer->group.shared_keys;
}

void balancer_publish(struct balancer *balancer, struct snapshot *snapshot)
{
    struct published_snapshot *published;

    /* The change is stored by now, so it must take effect; workers shed load and free memory. */
    while (!(published = published_new(snapshot, balancer->group.size)))
        uv_sleep(MEMORY_WAIT_MS);
    snapshot_activate(snapshot, balancer->snapshot, now_ms(balancer));
    snapshot_unref(balancer->snapshot);
    balancer->snapshot = snapshot_ref(snapshot);

    list_append(&balancer->published, &published->link);
    for (unsigned i = 0; i < balancer->group.size; i++)
        worker_post(balancer->workers[i], published);
    if (balancer->group.shared_keys)
        shared_keys_publish(balancer->group.shared_keys, snapshot);
    free_spent_snapshots(balancer);
}

void balancer_on_suspect(struct balancer *balancer, void (*notify)(void *context), void *context)
{
    balancer->notify_suspect = notify;
    balancer->suspect_context = context;
}

static void bring_nearer(_Atomic uint64_t *moment_ms, uint64_t to_ms)
{
    uint64_t planned_ms = atomic_load(moment_ms);

    if (planned_ms == 0 || to_ms < planned_ms)
        atomic_store(moment_ms, to_ms);
}

void balancer_drain(struct balancer *balancer, uint32_t idle_grace_ms, uint32_t deadline_ms,
                    void (*done)(void *context), void *context)
{
    balancer->done = done;
    balancer->context = context;
    bring_nearer(&balancer->group.drain_idle_ms, now_ms(balancer) + idle_grace_ms);
    bring_nearer(&balancer->group.drain_force_ms, now_ms(balancer) + deadline_ms);
    for (unsigned i = 0; i < balancer->group.size && balancer->workers[i]; i++)
        worker_wake(balancer->workers[i]);
    uv_async_send(&balancer->group.wakeup);
}

static void free_closed(uv_handle_t *handle)
{
    free(container_of(handle, struct balancer, group.wakeup));
}

void balancer_free(struct balancer *balancer)
{
    if (!balancer)
        return;
    balancer_drain(balancer, 0, 0, NULL, NULL);
    for (unsigned i = 0; i < balancer->group.size && balancer->workers[i]; i++)
        worker_stop(balancer->workers[i]);
    shared_keys_free(balancer->group.shared_keys);
    free_spent_snapshots(balancer);
    snapshot_unref(balancer->snapshot);
    uv_close((uv_handle_t *)&balancer->group.wakeup, free_closed);
}

unsigned balancer_worker_count(const struct balancer *balancer)
{
    return balancer->group.size;
}

const struct worker_stats *balancer_stats(const struct balancer *balancer, unsigned worker)
{
    return &balancer->workers[worker]->io.stats;
}

struct sampler *balancer_sampler(const struct balancer *balancer, unsigned worker)
{
    return &balancer->workers[worker]->sampler;
}

/* The lifetimes of pool records and upstreams. */
#include "lb/pool/upstream.h"

#include <stdlib.h>

#include "lb/pool/hot_keys.h"

const uint32_t latency_bounds_us[LATENCY_BUCKETS - 1] = {
    250,    500,    1000,   2500,    5000,    10000,   25000,    50000,
    100000, 250000, 500000, 1000000, 2500000, 5000000, 10000000,
};

struct pool_record *pool_record_new(const char *name, unsigned worker_count)
{
    struct pool_record *record = cache_lines_alloc(1, sizeof(*record));

    if (!record)
        return NULL;
    record->references = 1;
    record->worker_count = worker_count;
    queue_init(&record->queue);
    record->name = strdup(name);
    record->slots = per_worker_new(sizeof(struct pool_slot), worker_count);
    record->sketches = hot_sketches_new(worker_count);
    if (!record->name || !record->slots || !record->sketches) {
        pool_record_unref(record);
        return NULL;
    }
    return record;
}

void pool_record_ref(struct pool_record *record)
{
    atomic_fetch_add_explicit(&record->references, 1, memory_order_relaxed);
}

void pool_record_unref(struct pool_record *record)
{
    if (!record || atomic_fetch_sub(&record->references, 1) > 1)
        return;
    hot_sketches_free(record->sketches, record->worker_count);
    per_worker_free(record->slots, sizeof(struct pool_slot), record->worker_count);
    free(record->marks);
    free(record->name);
    free(record);
}

struct upstream *upstream_new(struct pool_record *pool, const char *name)
{
    struct upstream *upstream = cache_lines_alloc(1, sizeof(*upstream));

    if (!upstream)
        return NULL;
    pool_record_ref(pool);
    upstream->pool = pool;
    upstream->references = 1;
    list_init(&upstream->gate.line);
    upstream->name = strdup(name);
    upstream->slots = per_worker_new(sizeof(struct upstream_slot), pool->worker_count);
    if (!upstream->name || !upstream->slots) {
        upstream_unref(upstream);
        return NULL;
    }
    return upstream;
}

void upstream_ref(struct upstream *upstream)
{
    atomic_fetch_add_explicit(&upstream->references, 1, memory_order_relaxed);
}

void upstream_unref(struct upstream *upstream)
{
    if (!upstream || atomic_fetch_sub(&upstream->references, 1) > 1)
        return;
    per_worker_free(upstream->slots, sizeof(struct upstream_slot), upstream->pool->worker_count);
    pool_record_unref(upstream->pool);
    sessions_deinit(&upstream->sessions);
    served_clear(&upstream->served);
    free(upstream->marks);
    free(upstream->name);
    free(upstream);
}

struct upstream_totals upstream_sum(const struct upstream *upstream)
{
    struct upstream_totals totals = {
        .active = counter_get(&upstream->inherited.active),
        .last_used_ms = counter_get(&upstream->inherited.last_used_ms),
    };
    uint64_t untimed = 0;

    for (unsigned i = 0; i < upstream->pool->worker_count; i++) {
        const struct upstream_slot *slot = upstream_slot(upstream, i);
        uint64_t last_used_ms = counter_get(&slot->last_used_ms);

        if (last_used_ms > totals.last_used_ms)
            totals.last_used_ms = last_used_ms;
        totals.active += counter_get(&slot->active);
        totals.requests += counter_get(&slot->requests);
        totals.bytes_sent += counter_get(&slot->bytes_sent);
        totals.bytes_received += counter_get(&slot->bytes_received);
        totals.failures += counter_get(&slot->failures);
        totals.retries += counter_get(&slot->retries);
        totals.spills += counter_get(&slot->spills);
        totals.connects += counter_get(&slot->connects);
        totals.errors += counter_get(&slot->server_errors);
        totals.latency_sum_us += counter_get(&slot->latency_sum_us);
        untimed += counter_get(&slot->untimed);
        for (unsigned status = 0; status < STATUS_CLASSES; status++)
            totals.answers[status] += counter_get(&slot->answers[status]);
    }
    totals.errors += totals.failures;
    for (unsigned status = 0; status < STATUS_CLASSES; status++)
        totals.timed += totals.answers[status];
    totals.timed -= untimed < totals.timed ? untimed : totals.timed;
    return totals;
}

void upstream_begin_watching(struct upstream *upstream, uint64_t now_ms)
{
    if (upstream->watched_from_ms == 0)
        upstream->watched_from_ms = now_ms;
}

bool upstream_watched(const struct upstream *upstream, uint64_t now_ms, uint64_t *for_ms)
{
    uint64_t from_ms = upstream->watched_from_ms;

    *for_ms = from_ms && now_ms > from_ms ? now_ms - from_ms : 0;
    return from_ms != WATCHED_NOT_YET;
}

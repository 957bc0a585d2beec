/* The format wants each family's samples together, so every pool and upstream is read once, and
 * the readings are then written out family by family. */
#include "admin/metrics/pools.h"

#include <errno.h>
#include <stdlib.h>

#include "admin/balance/cache.h"
#include "admin/config/config.h"
#include "admin/metrics/exposition.h"
#include "lb/pool/census.h"
#include "lb/sticky/choose.h"

#define US_PER_SECOND 1e6

enum upstream_metric {
    METRIC_ATTEMPTS,
    METRIC_FAILURES,
    METRIC_ERRORS,
    METRIC_RETRIES,
    METRIC_SPILLS,
    METRIC_CONNECTS,
    METRIC_SENT,
    METRIC_RECEIVED,
    METRIC_ACTIVE,
    METRIC_QUEUED,
    METRIC_MAX_REQUESTS,
    METRIC_BACKUP,
    METRIC_REMEMBERED,
    METRIC_SESSIONS,
    METRIC_FLEET_SESSIONS,
    METRIC_SESSIONS_COMPLETE,
    METRIC_HEALTHY,
    METRIC_WEIGHT,
    METRIC_SHARE,
    METRIC_EXPECTED_SHARE,
    UPSTREAM_METRIC_COUNT,
};

enum pool_metric {
    METRIC_GENERATION,
    METRIC_TROUBLE,
    METRIC_AVAILABLE,
    METRIC_PEAK_TO_MEAN,
    METRIC_QUEUE_LENGTH,
    METRIC_QUEUE_WAITS,
    METRIC_QUEUE_SECONDS,
    POOL_METRIC_COUNT,
};

static const struct family upstream_families[UPSTREAM_METRIC_COUNT] = {
    [METRIC_ATTEMPTS] = {"ringlb_upstream_attempts_total", "counter",
                         "Attempts begun at the upstream."},
    [METRIC_FAILURES] = {"ringlb_upstream_failures_total", "counter",
                         "Attempts that failed there."},
    [METRIC_ERRORS] = {"ringlb_upstream_errors_total", "counter",
                       "Attempts that failed there or were answered with 5xx."},
    [METRIC_RETRIES] = {"ringlb_upstream_retries_total", "counter",
                        "Failed attempts that were tried again."},
    [METRIC_SPILLS] = {"ringlb_upstream_spills_total", "counter",
                       "Requests that the load bound turned away from it."},
    [METRIC_CONNECTS] = {"ringlb_upstream_connects_total", "counter", "Connections opened to it."},
    [METRIC_SENT] = {"ringlb_upstream_sent_bytes_total", "counter",
                     "Bytes of request bodies sent to it."},
    [METRIC_RECEIVED] = {"ringlb_upstream_received_bytes_total", "counter",
                         "Bytes of response bodies received from it."},
    [METRIC_ACTIVE] = {"ringlb_upstream_active_requests", "gauge",
                       "Requests and streams in flight."},
    [METRIC_QUEUED] = {"ringlb_upstream_queued_requests", "gauge",
                       "Requests that wait for a place on it and no other."},
    [METRIC_MAX_REQUESTS] = {"ringlb_upstream_max_requests", "gauge",
                             "Its limit on requests in flight, or 0."},
    [METRIC_BACKUP] = {"ringlb_upstream_backup", "gauge", "1 if it is a backup."},
    [METRIC_REMEMBERED] = {"ringlb_upstream_remembered_keys", "gauge",
                           "Live keys that are remembered on it."},
    [METRIC_SESSIONS] = {"ringlb_upstream_sessions", "gauge",
                         "Live sessions on it that this instance has seen. Others may have seen "
                         "the same, so do not add instances up."},
    [METRIC_FLEET_SESSIONS] =
        {"ringlb_upstream_fleet_sessions", "gauge",
         "Live sessions on it over all instances. Each gives the whole figure, so "
         "take the max."},
    [METRIC_SESSIONS_COMPLETE] = {"ringlb_upstream_sessions_complete", "gauge",
                                  "1 once it has been watched long enough to know them all."},
    [METRIC_HEALTHY] = {"ringlb_upstream_healthy", "gauge",
                        "1 if it resolves, passes its checks and is not ejected."},
    [METRIC_WEIGHT] = {"ringlb_upstream_weight", "gauge", "Its weight."},
    [METRIC_SHARE] = {"ringlb_upstream_share", "gauge", "Its fraction of the hash space."},
    [METRIC_EXPECTED_SHARE] = {"ringlb_upstream_expected_share", "gauge",
                               "The fraction that its weight calls for."},
};

static const struct family pool_families[POOL_METRIC_COUNT] = {
    [METRIC_GENERATION] = {"ringlb_pool_generation", "gauge",
                           "Grows with each change to the pool."},
    [METRIC_TROUBLE] = {"ringlb_pool_in_trouble", "gauge",
                        "1 while this instance cannot run it as it is stored."},
    [METRIC_AVAILABLE] = {"ringlb_pool_available_upstreams", "gauge",
                          "Upstreams that are active, weighted and healthy."},
    [METRIC_PEAK_TO_MEAN] = {"ringlb_pool_peak_to_mean", "gauge",
                             "The highest ratio of a share to its expected share."},
    [METRIC_QUEUE_LENGTH] = {"ringlb_pool_queued_requests", "gauge", "Requests in the queue."},
    [METRIC_QUEUE_WAITS] = {"ringlb_pool_queue_waits_total", "counter",
                            "Requests that have had to wait in the queue."},
    [METRIC_QUEUE_SECONDS] = {"ringlb_pool_queue_wait_seconds_total", "counter",
                              "The time that they have waited."},
};

static const struct family requests_family = {
    "ringlb_requests_total", "counter",
    "Finished requests, by the class of the status that the client got."};
static const struct family state_family = {"ringlb_upstream_state", "gauge",
                                           "1 for the state that the upstream is in, else 0."};
static const struct family latency_family = {
    "ringlb_response_latency_seconds", "histogram",
    "From the head of a request to the head of its answer."};

static const struct family reasons_family = {
    "ringlb_pool_requests_by_reason_total", "counter",
    "Finished requests, by the reason for which they went to their upstream."};
static const struct family upstream_latency_family = {
    "ringlb_upstream_latency_seconds", "summary",
    "From the head of a request to the head of its answer, for those that were not retried."};

static const char *const status_classes[STATUS_CLASSES] = {"none", "1xx", "2xx",
                                                           "3xx",  "4xx", "5xx"};

struct upstream_reading {
    const struct upstream_settings *settings;
    double values[UPSTREAM_METRIC_COUNT];
    uint64_t answers[STATUS_CLASSES];
    uint64_t timed, latency_sum_us;
};

struct pool_reading {
    const char *name;
    double values[POOL_METRIC_COUNT];
    uint64_t unserved[STATUS_CLASSES], reasons[CHOICE_REASONS];
    uint64_t latency[LATENCY_BUCKETS], latency_sum_us;
    struct upstream_reading *upstreams, *upstreams_end;
};

struct readings {
    struct arena arena;
    struct pool_reading *pools, *pools_end;
};

static void read_upstream(struct upstream_reading *out, const struct pool *pool,
                          const struct member *member, const struct share *share,
                          uint64_t remembered, uint64_t now_ms)
{
    struct upstream_totals totals = upstream_sum(member->upstream);
    uint64_t sessions = census_sessions(pool, member, remembered, now_ms);

    out->settings = member->settings;
    out->values[METRIC_ATTEMPTS] = totals.requests;
    out->values[METRIC_FAILURES] = totals.failures;
    out->values[METRIC_ERRORS] = totals.errors;
    out->values[METRIC_RETRIES] = totals.retries;
    out->values[METRIC_SPILLS] = totals.spills;
    out->values[METRIC_CONNECTS] = totals.connects;
    out->values[METRIC_SENT] = totals.bytes_sent;
    out->values[METRIC_RECEIVED] = totals.bytes_received;
    out->values[METRIC_ACTIVE] = totals.active;
    out->values[METRIC_QUEUED] = queue_length_for(member->upstream);
    out->values[METRIC_MAX_REQUESTS] = member->settings->max_requests;
    out->values[METRIC_BACKUP] = member->settings->is_backup;
    out->values[METRIC_REMEMBERED] = remembered;
    out->values[METRIC_SESSIONS] = sessions;
    out->values[METRIC_FLEET_SESSIONS] = census_in_fleet(pool, member, sessions);
    out->values[METRIC_SESSIONS_COMPLETE] = census_is_complete(pool, member, now_ms);
    out->values[METRIC_HEALTHY] = member_is_up(member);
    out->values[METRIC_WEIGHT] = member->settings->weight;
    out->values[METRIC_SHARE] = share->actual;
    out->values[METRIC_EXPECTED_SHARE] = share->expected;
    memcpy(out->answers, totals.answers, sizeof(out->answers));
    out->timed = totals.timed;
    out->latency_sum_us = totals.latency_sum_us;
}

static void add_slot(struct pool_reading *out, const struct pool_slot *slot)
{
    for (size_t i = 0; i < STATUS_CLASSES; i++)
        out->unserved[i] += counter_get(&slot->unserved[i]);
    for (size_t i = 0; i < LATENCY_BUCKETS; i++)
        out->latency[i] += counter_get(&slot->latency[i]);
    for (size_t i = 0; i < CHOICE_REASONS; i++)
        out->reasons[i] += counter_get(&slot->reasons[i]);
    out->latency_sum_us += counter_get(&slot->latency_sum_us);
    out->values[METRIC_QUEUE_WAITS] += counter_get(&slot->queued);
    out->values[METRIC_QUEUE_SECONDS] += counter_get(&slot->queued_us) / US_PER_SECOND;
}

static int read_pool(struct pool_reading *out, struct arena *arena, const struct pool *pool,
                     struct pool_standing standing, uint64_t now_ms)
{
    const struct balance *balance = balance_cache_shares(pool);
    uint64_t *remembered = arena_alloc(arena, pool->member_count, sizeof(*remembered));

    out->upstreams = arena_alloc(arena, pool->member_count, sizeof(*out->upstreams));
    if (!balance || !remembered || !out->upstreams)
        return -ENOMEM;
    out->upstreams_end = out->upstreams + pool->member_count;
    out->name = pool->settings->name;
    out->values[METRIC_GENERATION] = standing.generation;
    out->values[METRIC_QUEUE_LENGTH] = queue_length(pool->record);
    out->values[METRIC_TROUBLE] = standing.is_in_trouble;
    out->values[METRIC_PEAK_TO_MEAN] = balance->peak_to_mean;
    for (unsigned worker = 0; worker < pool->record->worker_count; worker++)
        add_slot(out, pool_slot(pool->record, worker));
    pool_count_remembered(pool, now_ms, remembered);
    for (uint32_t i = 0; i < pool->member_count; i++) {
        const struct member *member = &pool->members[i];

        read_upstream(&out->upstreams[i], pool, member, &balance->shares[i], remembered[i], now_ms);
        out->values[METRIC_AVAILABLE] += member_takes_keys(member) && member_is_up(member);
    }
    return 0;
}

static int read_pools(struct readings *out, const struct snapshot *snapshot,
                      const struct pool_standing *standings, uint64_t now_ms)
{
    out->pools = arena_alloc(&out->arena, snapshot->pool_count, sizeof(*out->pools));
    if (!out->pools)
        return -ENOMEM;
    out->pools_end = out->pools + snapshot->pool_count;
    for (uint32_t i = 0; i < snapshot->pool_count; i++)
        if (read_pool(&out->pools[i], &out->arena, snapshot->pools[i], standings[i], now_ms))
            return -ENOMEM;
    return 0;
}

static void write_answers(FILE *out, const char *pool, const char *upstream,
                          const uint64_t answers[STATUS_CLASSES])
{
    for (size_t i = 0; i < STATUS_CLASSES; i++)
        exposition_sample(
            out, requests_family.name,
            LABELS({"pool", pool}, {"upstream", upstream}, {"code", status_classes[i]}),
            answers[i]);
}

static void write_requests(FILE *out, const struct pool_reading *pool)
{
    write_answers(out, pool->name, "", pool->unserved);
    for (const struct upstream_reading *one = pool->upstreams; one < pool->upstreams_end; one++)
        write_answers(out, pool->name, one->settings->name, one->answers);
}

static void write_latency(FILE *out, const struct pool_reading *pool)
{
    uint64_t count = 0;

    for (size_t i = 0; i < LATENCY_BUCKETS; i++) {
        char bound[32] = "+Inf";

        if (i < ARRAY_LENGTH(latency_bounds_us))
            snprintf(bound, sizeof(bound), "%g", latency_bounds_us[i] / US_PER_SECOND);
        count += pool->latency[i];
        exposition_sample(out, "ringlb_response_latency_seconds_bucket",
                          LABELS({"pool", pool->name}, {"le", bound}), count);
    }
    exposition_sample(out, "ringlb_response_latency_seconds_sum", LABELS({"pool", pool->name}),
                      pool->latency_sum_us / US_PER_SECOND);
    exposition_sample(out, "ringlb_response_latency_seconds_count", LABELS({"pool", pool->name}),
                      count);
}

/* A series appears with its first request, since most pools see only two or three reasons. */
static void write_reasons(FILE *out, const struct pool_reading *pool)
{
    for (enum choice_reason reason = 0; reason < CHOICE_REASONS; reason++)
        if (pool->reasons[reason])
            exposition_sample(out, reasons_family.name,
                              LABELS({"pool", pool->name}, {"reason", choice_reason_name(reason)}),
                              pool->reasons[reason]);
}

static void write_upstream_latency(FILE *out, const struct pool_reading *pool)
{
    for (const struct upstream_reading *one = pool->upstreams; one < pool->upstreams_end; one++) {
        const struct label *labels =
            LABELS({"pool", pool->name}, {"upstream", one->settings->name});

        exposition_sample(out, "ringlb_upstream_latency_seconds_sum", labels,
                          one->latency_sum_us / US_PER_SECOND);
        exposition_sample(out, "ringlb_upstream_latency_seconds_count", labels, one->timed);
    }
}

static void write_states(FILE *out, const struct pool_reading *pool)
{
    for (const struct upstream_reading *one = pool->upstreams; one < pool->upstreams_end; one++)
        for (enum upstream_state state = UPSTREAM_ACTIVE; state <= UPSTREAM_DISABLED; state++)
            exposition_sample(out, state_family.name,
                              LABELS({"pool", pool->name}, {"upstream", one->settings->name},
                                     {"state", config_state_name(state)}),
                              one->settings->state == state);
}

static void write_each_pool(FILE *out, const struct readings *readings, const struct family *family,
                            void (*write_pool)(FILE *out, const struct pool_reading *pool))
{
    exposition_family(out, family);
    for (const struct pool_reading *pool = readings->pools; pool < readings->pools_end; pool++)
        write_pool(out, pool);
}

static void write_pool_metric(FILE *out, const struct readings *readings, enum pool_metric metric)
{
    exposition_family(out, &pool_families[metric]);
    for (const struct pool_reading *pool = readings->pools; pool < readings->pools_end; pool++)
        exposition_sample(out, pool_families[metric].name, LABELS({"pool", pool->name}),
                          pool->values[metric]);
}

static void write_upstream_metric(FILE *out, const struct readings *readings,
                                  enum upstream_metric metric)
{
    exposition_family(out, &upstream_families[metric]);
    for (const struct pool_reading *pool = readings->pools; pool < readings->pools_end; pool++)
        for (const struct upstream_reading *one = pool->upstreams; one < pool->upstreams_end; one++)
            exposition_sample(out, upstream_families[metric].name,
                              LABELS({"pool", pool->name}, {"upstream", one->settings->name}),
                              one->values[metric]);
}

int pool_metrics_write(FILE *out, const struct snapshot *snapshot,
                       const struct pool_standing *standings, uint64_t now_ms)
{
    struct readings readings = {0};
    int error = read_pools(&readings, snapshot, standings, now_ms);

    if (!error) {
        write_each_pool(out, &readings, &requests_family, write_requests);
        write_each_pool(out, &readings, &latency_family, write_latency);
        write_each_pool(out, &readings, &reasons_family, write_reasons);
        write_each_pool(out, &readings, &upstream_latency_family, write_upstream_latency);
        for (enum pool_metric metric = 0; metric < POOL_METRIC_COUNT; metric++)
            write_pool_metric(out, &readings, metric);
        for (enum upstream_metric metric = 0; metric < UPSTREAM_METRIC_COUNT; metric++)
            write_upstream_metric(out, &readings, metric);
        write_each_pool(out, &readings, &state_family, write_states);
    }
    arena_deinit(&readings.arena);
    return error;
}

/* What a finished exchange leaves behind: counters in its worker's own slots, and a log line. */
#include "lb/proxy/exchange_state.h"

#include "lb/log/access_log.h"

_Static_assert(CHOICE_LAST_RESORT + 1 == CHOICE_REASONS, "each reason needs a counter");

static uint64_t elapsed_us(const struct exchange *ex, uint64_t until_ns)
{
    return until_ns ? (until_ns - ex->began_ns) / 1000 : 0;
}

static void count_latency(struct pool_slot *slot, uint64_t latency_us)
{
    size_t bucket = 0;

    while (bucket < LATENCY_BUCKETS - 1 && latency_us > latency_bounds_us[bucket])
        bucket++;
    counter_add(&slot->latency[bucket], 1);
    counter_add(&slot->latency_sum_us, (int64_t)latency_us);
}

/* The time of a request that was retried says little of the upstream that had it last. */
static void count_for_upstream(struct exchange *ex, unsigned status_class)
{
    struct upstream_slot *slot = exchange_slot(ex);
    struct pool_slot *pool = pool_slot(ex->choice.upstream->pool, ex->worker->io.index);
    uint64_t latency_us = elapsed_us(ex, ex->answered_ns);

    counter_add(&slot->answers[status_class], 1);
    counter_add(&slot->bytes_sent, (int64_t)ex->request_bytes);
    counter_add(&slot->bytes_received, (int64_t)ex->response_bytes);
    counter_add(&pool->reasons[ex->choice.reason], 1);
    if (ex->answered_ns)
        count_latency(pool, latency_us);
    if (ex->answered_ns && ex->attempts <= 1)
        counter_add(&slot->latency_sum_us, (int64_t)latency_us);
    else
        counter_add(&slot->untimed, 1);
    if (status_class == STATUS_CLASSES - 1 && ex->answered_ns && !ex->has_failing_status &&
        ex->fault < FAULT_UNRESOLVED) /* the upstream's faults are among its failures */
        counter_add(&slot->server_errors, 1);
}

static void count_for_route(const struct exchange *ex, unsigned status_class)
{
    struct route_tally *tally = ex->site->counts.by_route[ex->route - ex->site->settings->routes];

    counter_add(route_tally_counter(tally, ex->worker->io.index, status_class), 1);
}

static void write_log(struct exchange *ex, const struct pool_record *pool)
{
    const struct upstream *upstream = ex->choice.upstream;
    struct access_entry entry = {
        .client = ex->client_ip,
        .request = ex->request,
        .request_id = route_request_id(ex),
        .route = ex->route ? ex->route->name : NULL,
        .pool = pool ? pool->name : NULL,
        .upstream = upstream ? upstream->name : NULL,
        .reason = upstream ? choice_reason_name(ex->choice.reason) : NULL,
        .status = ex->status,
        .fault = ex->fault,
        .attempts = ex->attempts,
        .bytes_received = ex->request_bytes,
        .bytes_sent = ex->response_bytes,
        .queue_us = admission_waited_us(ex),
        .connect_us = elapsed_us(ex, ex->connected_ns),
        .head_us = elapsed_us(ex, ex->answered_ns),
        .total_us = elapsed_us(ex, uv_hrtime()),
    };

    access_log_add(ex->worker->group->access_log, ex->worker->io.index, &entry);
}

void account_exchange(struct exchange *ex)
{
    struct worker *worker = ex->worker;
    struct pool_record *pool = ex->pool ? ex->pool->record : NULL;
    unsigned status_class = ex->status / 100;

    if (status_class >= STATUS_CLASSES) /* RFC 9110, 15: to be taken as 5xx */
        status_class = STATUS_CLASSES - 1;
    counter_add(&worker->io.stats.requests, 1);
    if (ex->fault != FAULT_NONE)
        counter_add(&worker->io.stats.faults[ex->fault], 1);
    if (ex->route)
        count_for_route(ex, status_class);

    if (ex->choice.upstream) {
        pool = ex->choice.upstream->pool;
        count_for_upstream(ex, status_class);
    } else if (pool) {
        counter_add(&pool_slot(pool, worker->io.index)->unserved[status_class], 1);
    }
    if (pool)
        pool_record_note_use(pool);
    if (access_log_is_on(worker->group->access_log))
        write_log(ex, pool);
}

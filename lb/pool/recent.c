/* Counters are read while workers write them, so a difference may be off by a request or two. */
#include "lb/pool/recent.h"

struct upstream_marks {
    struct upstream_recent older, newer;
};

struct pool_marks {
    struct pool_recent older, newer;
};

static uint64_t growth(uint64_t now, uint64_t then)
{
    return now > then ? now - then : 0;
}

/* An attempt ends either with its request or in a retry. */
static struct upstream_recent read_upstream(const struct upstream *upstream)
{
    struct upstream_totals totals = upstream_sum(upstream);
    struct upstream_recent all = {totals.retries, totals.errors, totals.timed,
                                  totals.latency_sum_us};

    for (size_t i = 0; i < STATUS_CLASSES; i++)
        all.requests += totals.answers[i];
    return all;
}

static struct pool_recent read_pool(const struct pool_record *record)
{
    struct pool_recent all = {0};

    for (unsigned worker = 0; worker < record->worker_count; worker++) {
        const struct pool_slot *slot = pool_slot(record, worker);

        for (size_t i = 0; i < CHOICE_REASONS; i++)
            all.reasons[i] += counter_get(&slot->reasons[i]);
        all.unserved += counter_get(&slot->unserved[STATUS_CLASSES - 1]);
    }
    return all;
}

static void mark_upstream(struct upstream *upstream)
{
    struct upstream_recent now = read_upstream(upstream);

    if (!upstream->marks && (now.requests || now.errors))
        upstream->marks = calloc(1, sizeof(*upstream->marks));
    if (upstream->marks)
        *upstream->marks = (struct upstream_marks){upstream->marks->newer, now};
}

void recent_mark(const struct pool *pool)
{
    struct pool_record *record = pool->record;

    if (!record->is_used)
        return;
    if (!record->marks)
        record->marks = calloc(1, sizeof(*record->marks));
    if (record->marks)
        *record->marks = (struct pool_marks){record->marks->newer, read_pool(record)};
    for (uint32_t i = 0; i < pool->member_count; i++)
        mark_upstream(pool->members[i].upstream);
}

struct upstream_recent recent_of_upstream(const struct upstream *upstream)
{
    struct upstream_recent recent = read_upstream(upstream);

    if (upstream->marks) {
        const struct upstream_recent *then = &upstream->marks->older;

        recent.requests = growth(recent.requests, then->requests);
        recent.errors = growth(recent.errors, then->errors);
        recent.timed = growth(recent.timed, then->timed);
        recent.latency_sum_us = growth(recent.latency_sum_us, then->latency_sum_us);
    }
    if (recent.requests < recent.errors) /* a failing status counts before its body has ended */
        recent.requests = recent.errors;
    return recent;
}

struct pool_recent recent_of_pool(const struct pool_record *record)
{
    struct pool_recent recent = read_pool(record);

    if (record->marks) {
        for (size_t i = 0; i < CHOICE_REASONS; i++)
            recent.reasons[i] = growth(recent.reasons[i], record->marks->older.reasons[i]);
        recent.unserved = growth(recent.unserved, record->marks->older.unserved);
    }
    return recent;
}

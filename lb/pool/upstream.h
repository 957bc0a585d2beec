/* What outlives snapshots: a pool's and an upstream's counters and health. Each is counted
 * atomically and may be released on any thread. A worker writes only its own slot, which begins as
 * zeros; anyone may read the counters. */
#pragma once

#include <stdalign.h>

#include "lb/base/counter.h"
#include "lb/base/per_worker.h"
#include "lb/pool/health_state.h"
#include "lb/pool/queue_state.h"
#include "lb/pool/served.h"
#include "lb/pool/sessions.h"
#include "lb/settings/settings.h"

#define STATUS_CLASSES 6 /* 1xx to 5xx; 0 counts requests that the client left unanswered */
#define LATENCY_BUCKETS 16
#define CHOICE_REASONS 10 /* of enum choice_reason */

/* The upper bounds of all buckets but the last, which has none. */
extern const uint32_t latency_bounds_us[LATENCY_BUCKETS - 1];

/* In that millisecond, this much of this much weight was up. */
struct up_weight {
    uint64_t at_ms;
    uint32_t weight, of;
};

struct pool_slot {
    alignas(CACHE_LINE) struct counter latency[LATENCY_BUCKETS]; /* until the answer's head */
    struct counter latency_sum_us;
    struct counter reasons[CHOICE_REASONS];  /* requests, by why they got their last upstream */
    struct counter unserved[STATUS_CLASSES]; /* requests for which no upstream was chosen */
    struct counter queued, queued_us;        /* requests that have had to wait, and for how long */

    /* The worker's alone, for choosing. */
    uint64_t random, turn;
    struct up_weight up_weights[TIER_COUNT];
};

struct pool_record {
    atomic_uint references;
    char *name;
    unsigned worker_count;
    atomic_bool is_used;                    /* see pool_record_note_use() */
    struct per_worker *slots;               /* see pool_slot() */
    struct per_worker *sketches;            /* of hot keys */
    struct remembered *_Atomic recent_keys; /* borrowed; NULL except around an upgrade */
    struct pool_marks *marks;               /* see recent.h; may be NULL */
    struct {
        alignas(CACHE_LINE) atomic_uint load; /* in flight, while the choice needs to know */
        struct queue queue;
    };
};

struct upstream_slot {
    alignas(CACHE_LINE) struct counter active;
    struct counter requests; /* attempts begun here */
    struct counter last_used_ms, sent_ms, answered_ms;
    struct counter bytes_sent, bytes_received; /* of bodies */
    struct counter answers[STATUS_CLASSES];    /* by the status that the client got */
    struct counter latency_sum_us;             /* until the answer's head */
    struct counter untimed;                    /* the answers that are not in that sum */
    struct counter server_errors;              /* 5xx answers of its own that are not failures */
    struct counter failures;                   /* attempts that failed here */
    struct counter retries;                    /* those of them that were tried again */
    struct counter spills;                     /* requests that the load bound turned away */
    struct counter connects;
};

/* Its use by the processes that this one replaced. The control thread writes it. */
struct inherited_use {
    struct counter active, last_used_ms;
};

#define WATCHED_NOT_YET UINT64_MAX

struct upstream {
    char *name;
    struct pool_record *pool; /* one reference */
    struct per_worker *slots; /* see upstream_slot() */
    struct sessions sessions;
    struct inherited_use inherited;
    /* The control thread writes it. Since when all of its traffic has been seen, here or by those
     * processes: 0 until it is published, and WATCHED_NOT_YET while one of them runs that cannot
     * report. */
    _Atomic uint64_t watched_from_ms;
    struct upstream_marks *marks; /* see recent.h; may be NULL */
    uint64_t checks_passed;       /* active ones; the control thread's */
    struct health health;
    struct gate gate;
    struct served served;
    struct { /* written often, so apart from what every request reads */
        alignas(CACHE_LINE) atomic_uint load; /* its part of pool_record.load */
        atomic_uint references;
    };
};

static inline struct pool_slot *pool_slot(const struct pool_record *record, unsigned worker)
{
    return per_worker_at(record->slots, worker);
}

/* At the end of each request. Until the first, nothing needs to read the slots of the pool and its
 * upstreams, which on some kernels would give their pages memory. */
static inline void pool_record_note_use(struct pool_record *record)
{
    if (!atomic_load_explicit(&record->is_used, memory_order_relaxed))
        atomic_store_explicit(&record->is_used, true, memory_order_relaxed);
}

static inline struct upstream_slot *upstream_slot(const struct upstream *upstream, unsigned worker)
{
    return per_worker_at(upstream->slots, worker);
}

/* An upstream's counters over all workers. `active` and `last_used_ms` include inherited use. */
struct upstream_totals {
    uint64_t active, requests;
    uint64_t last_used_ms; /* CLOCK_MONOTONIC, when a request last began or ended; 0 if none has */
    uint64_t bytes_sent, bytes_received;
    uint64_t answers[STATUS_CLASSES];
    uint64_t failures, retries, spills, connects;
    uint64_t errors; /* failures, and its other 5xx answers */
    uint64_t timed, latency_sum_us;
};

/* Each _new gives one reference, or NULL when memory is out. Each _unref accepts NULL. */
struct pool_record *pool_record_new(const char *name, unsigned worker_count);
void pool_record_ref(struct pool_record *record);
void pool_record_unref(struct pool_record *record);

struct upstream *upstream_new(struct pool_record *pool, const char *name);
void upstream_ref(struct upstream *upstream);
void upstream_unref(struct upstream *upstream);
struct upstream_totals upstream_sum(const struct upstream *upstream);

/* For the control thread. The first does nothing to an upstream that has been published before. The
 * second is false while some of its traffic may be going unseen. */
void upstream_begin_watching(struct upstream *upstream, uint64_t now_ms);
bool upstream_watched(const struct upstream *upstream, uint64_t now_ms, uint64_t *for_ms);

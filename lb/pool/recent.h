/* What a pool and its upstreams have done lately: their counters now, less what those were two
 * marks ago. Requests pay nothing for it, and what has never been used takes no memory. For the
 * control thread. */
#pragma once

#include "lb/pool/pool.h"

#define RECENT_MARK_MS 15000 /* so "lately" is the last 15 to 30 s */

struct upstream_recent {
    uint64_t requests; /* attempts that have ended */
    uint64_t errors;   /* those that failed or were answered with 5xx */
    uint64_t timed, latency_sum_us;
};

struct pool_recent {
    uint64_t reasons[CHOICE_REASONS];
    uint64_t unserved; /* requests that ringlb answered with 5xx, with no upstream chosen */
};

/* Call every RECENT_MARK_MS. When memory is out, the figures cover a longer time. */
void recent_mark(const struct pool *pool);

struct upstream_recent recent_of_upstream(const struct upstream *upstream);
struct pool_recent recent_of_pool(const struct pool_record *record);

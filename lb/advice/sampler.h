/* One worker's observations, on their way to the control thread. Requests are sampled in classes:
 * by pool, key source, and whether they are pinned. So a rare kind is seen however busy the others
 * are. Each class has a burst of samples and then a steady few. No lock, and no allocation. */
#pragma once

#include <stdatomic.h>

#include "lb/advice/observation.h"

#define SAMPLER_ROOM 1024 /* observations that wait to be read: the bursts of several classes */
#define SAMPLER_BURST 192
#define SAMPLER_INTERVAL_MS 50
#define SAMPLER_BUDGET_BITS 8
#define SAMPLER_EPOCH_BITS 16 /* of the clock: how long two classes may share a budget */

struct sample_budget {
    uint64_t due_ms;   /* of the next sample */
    uint32_t requests; /* since the last */
};

/* Zeroed, it is ready. */
struct sampler {
    struct sample_budget budgets[1 << SAMPLER_BUDGET_BITS];
    atomic_uint written, read;
    struct observation observations[SAMPLER_ROOM];
};

/* For the worker, with every answer. NULL unless this one is to be sampled. */
static inline struct sample_budget *sampler_admit(struct sampler *sampler, const struct pool *pool,
                                                  const struct request_key *key, uint64_t now_ms)
{
    uint64_t class = (uintptr_t)pool + 3 * (uintptr_t)key->source + (key->pinned != NULL);
    uint64_t factor = 0x9e3779b97f4a7c15U * (now_ms >> SAMPLER_EPOCH_BITS << 1 | 1);
    struct sample_budget *budget = &sampler->budgets[class * factor >> (64 - SAMPLER_BUDGET_BITS)];

    budget->requests++;
    return now_ms >= budget->due_ms ? budget : NULL;
}

void sampler_write(struct sampler *sampler, struct sample_budget *budget,
                   const struct observed_exchange *exchange, uint32_t pool_index, uint64_t now_ms);

/* For the control thread. Takes the oldest of all, since one client's requests may reach several
 * workers. False when none is waiting. */
bool samplers_read(struct sampler *const *samplers, size_t count, struct observation *out);

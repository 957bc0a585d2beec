/* A queue with one writer and one reader. Its two counts run freely, and wrap together. */
#include "lb/advice/sampler.h"

#include <sys/param.h>

#define BURST_MS ((uint64_t)SAMPLER_BURST * SAMPLER_INTERVAL_MS)

/* A sample that finds no room is spent all the same, so that few requests get this far. */
void sampler_write(struct sampler *sampler, struct sample_budget *budget,
                   const struct observed_exchange *exchange, uint32_t pool_index, uint64_t now_ms)
{
    unsigned written = sampler->written;
    struct observation *observation = &sampler->observations[written % SAMPLER_ROOM];
    uint32_t weight = budget->requests;

    budget->due_ms = MAX(budget->due_ms, now_ms - MIN(now_ms, BURST_MS)) + SAMPLER_INTERVAL_MS;
    budget->requests = 0;
    if (written - sampler->read == SAMPLER_ROOM || !observation_make(observation, exchange))
        return;
    observation->pool_index = pool_index;
    observation->weight = weight;
    sampler->written = written + 1;
}

bool sampler_read(struct sampler *sampler, struct observation *out)
{
    unsigned read = sampler->read;

    if (read == sampler->written)
        return false;
    *out = sampler->observations[read % SAMPLER_ROOM];
    sampler->read = read + 1;
    return true;
}

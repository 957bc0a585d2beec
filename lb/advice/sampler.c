/* A queue with one writer and one reader. Its two counts run freely, and wrap together. */
#include "lb/advice/sampler.h"

#include <sys/param.h>
#include <uv.h>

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
    observation->made_ns = uv_hrtime();
    sampler->written = written + 1;
}

static const struct observation *first_of(const struct sampler *sampler)
{
    unsigned read = sampler->read;

    return read == sampler->written ? NULL : &sampler->observations[read % SAMPLER_ROOM];
}

bool samplers_read(struct sampler *const *samplers, size_t count, struct observation *out)
{
    struct sampler *earliest = NULL;
    uint64_t earliest_ns = UINT64_MAX;

    for (size_t i = 0; i < count; i++) {
        const struct observation *first = first_of(samplers[i]);

        if (first && first->made_ns < earliest_ns) {
            earliest = samplers[i];
            earliest_ns = first->made_ns;
        }
    }
    if (!earliest)
        return false;
    *out = earliest->observations[earliest->read % SAMPLER_ROOM];
    earliest->read++;
    return true;
}

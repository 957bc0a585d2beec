/* Hands a sampled exchange to the worker's sampler, for the advice. */
#include "lb/proxy/exchange_state.h"

void observe_answer(struct exchange *ex, const struct head *response, struct sample_budget *budget)
{
    struct observed_exchange observed = {
        .pool = ex->pool,
        .key = &ex->key,
        .request = ex->request,
        .response = response,
        .route = ex->route,
        .trust = &ex->site->settings->trust,
        .peer = &ex->peer.ip,
        .client = &ex->client_ip,
        .is_https = route_template_input(ex).is_https,
    };
    struct span name = span_of(ex->pool->settings->name);

    sampler_write(&ex->worker->sampler, budget, &observed,
                  snapshot_pool_index(worker_snapshot(ex->worker), name), exchange_now_ms(ex));
}

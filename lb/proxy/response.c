/* The answer's way back. It advances whether or not the request has been sent whole. */
#include "lb/proxy/exchange_state.h"

#include <stdlib.h>

#include "lb/base/clock.h"
#include "lb/proxy/gateway.h"
#include "lb/sticky/answer.h"

#define INTERIM_ANSWERS_MAX 1024
#define TRIAL_BYTES 65536 /* of a long answer, after which its trial has succeeded */

static enum step relay_interim(struct exchange *ex, const struct head *head)
{
    if (++ex->interim_count > INTERIM_ANSWERS_MAX)
        return retry_or_fail(ex, FAULT_BAD_RESPONSE, "too many interim answers");
    ex->client->ops->send_head(ex->client, head);
    return STEP_AGAIN;
}

static int keep_session(struct exchange *ex, struct head *head)
{
    return session_note_answer(&(struct answer){
        .pool = ex->pool,
        .key = &ex->key,
        .choice = &ex->choice,
        .request = ex->request,
        .response = head,
        .client = &ex->client_ip,
        .now_ms = exchange_now_ms(ex),
        .unix_ms = ex->pool->settings->affinity_cookie.max_age_ms ? clock_ms(CLOCK_REALTIME) : 0,
        .seed = ex->began_ns ^ (uintptr_t)ex << 16,
        .own_cookies = &worker_snapshot(ex->worker)->own_cookies,
        .changed = ex->worker->shared_keys ? recall_tell : NULL,
        .context = ex,
    });
}

/* An answer that may never end must not keep its upstream out. */
static void end_long_trial(struct exchange *ex)
{
    if (ex->choice.trial && (ex->is_stream || ex->response_bytes >= TRIAL_BYTES)) {
        ex->choice.trial = 0;
        outcome_note_answer(ex);
    }
}

static enum step send_final(struct exchange *ex, struct head *head)
{
    bool is_refusal = head->status >= 300 || (head->is_last && head->status != 101);

    /* An HTTP/1 upstream may accept an upload first and read it afterwards. One that refuses it
     * will not, and the rest of it cannot be told from a next request (RFC 9110, 10.1.1). */
    ex->outlasts_answer = !is_refusal && head->version != 20;
    head->is_last = is_refusal && !ex->replay.has_end;
    ex->client->ops->send_head(ex->client, head);

    replay_drop(ex);
    ex->status = head->status;
    ex->answered_ns = uv_hrtime();
    ex->is_stream = gateway_is_stream(head);
    ex->response_state = RESPONSE_BODY;
    if (head->status == 101) { /* each direction is now a body that lasts until its sender closes */
        ex->request_state = REQUEST_BODY;
        outcome_note_answer(ex);
    } else if (ex->is_stream) {
        half_close_note_stream(ex);
    }
    return STEP_AGAIN;
}

static enum step relay_final(struct exchange *ex, struct head *head)
{
    /* Our cookies follow the edited ones, and no edit makes an answer with a pin public. */
    if ((ex->routed.prefix.len && route_restore_prefix(ex, head) < 0) ||
        (ex->routed.edits_response && route_edit_response(ex, head) < 0) ||
        keep_session(ex, head) < 0)
        return exchange_out_of_memory(ex);
    struct sample_budget *budget =
        sampler_admit(&ex->worker->sampler, ex->pool, &ex->key, exchange_now_ms(ex));
    if (budget)
        observe_answer(ex, head, budget);
    return ex->redis_wait && recall_hold_answer(ex, head) ? STEP_WAIT : send_final(ex, head);
}

static enum step relay_held(struct exchange *ex)
{
    struct head *head = recall_release_answer(ex);
    enum step step = head ? send_final(ex, head) : STEP_WAIT;

    head_free(head);
    return step;
}

static enum step relay_head(struct exchange *ex)
{
    struct channel *upstream = ex->upstream;
    struct head *head;
    enum channel_result result = upstream->ops->receive_head(upstream, &head);
    enum step step;

    if (result == CHANNEL_WAIT)
        return STEP_WAIT;
    if (result != CHANNEL_READY && half_close_explains(ex, upstream->fault))
        return exchange_close(ex, FAULT_CLIENT_GONE);
    if (result != CHANNEL_READY)
        return retry_or_fail(ex, upstream->fault, upstream->detail);

    if (gateway_edit_response(head, ex->request) < 0)
        step = exchange_out_of_memory(ex);
    else if (head->status < 200 && head->status != 101)
        step = relay_interim(ex, head);
    else if (head->status >= STATUS_SET_MIN && retry_after_status(ex, head->status))
        step = STEP_AGAIN;
    else
        step = relay_final(ex, head);
    head_free(head);
    return step;
}

static enum step relay_body(struct exchange *ex)
{
    struct channel *client = ex->client, *upstream = ex->upstream;
    size_t passed = channel_pass_body(upstream, client);
    struct head *trailers;
    struct span data;

    end_long_trial(ex);
    if (passed) {
        ex->response_bytes += passed;
        return STEP_AGAIN;
    }
    switch (upstream->ops->receive_body(upstream, &data, &trailers)) {
    case CHANNEL_READY:
        ex->response_bytes += data.len;
        exchange_note_piece(ex, data.len, ex->response_bytes);
        client->ops->send_body(client, data);
        return STEP_AGAIN;
    case CHANNEL_END:
        gateway_edit_trailers(trailers);
        client->ops->send_end(client, trailers);
        head_free(trailers);
        ex->response_state = RESPONSE_DONE;
        if (ex->status != 101)
            outcome_note_answer(ex);
        return STEP_AGAIN;
    case CHANNEL_FAILED:
        if (half_close_explains(ex, upstream->fault))
            return exchange_close(ex, FAULT_CLIENT_GONE);
        counter_add(&exchange_slot(ex)->failures, 1);
        if (ex->status != 101 && upstream->fault != FAULT_OVERLOADED)
            outcome_note_failure(ex, FAILURE_REQUEST, "its answers fail part-way");
        return exchange_close(ex, upstream->fault);
    case CHANNEL_WAIT:
        return STEP_WAIT;
    }
    abort();
}

enum step response_step(struct exchange *ex)
{
    switch (ex->response_state) {
    case RESPONSE_UNASKED:
        return STEP_WAIT;
    case RESPONSE_HEAD:
        if (ex->redis_wait)
            return relay_held(ex);
        return ex->client->ops->is_full(ex->client) ? STEP_WAIT : relay_head(ex);
    case RESPONSE_BODY:
        return ex->client->ops->is_full(ex->client) ? STEP_WAIT : relay_body(ex);
    case RESPONSE_DONE:
        if (ex->request_state == REQUEST_BODY && ex->outlasts_answer)
            return STEP_WAIT;
        return exchange_close(ex, FAULT_NONE);
    }
    abort();
}

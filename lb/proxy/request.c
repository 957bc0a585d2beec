/* The request's way from its pool to an upstream, and out. Its body is not read until an upstream
 * has accepted the connection, so a failed connect loses nothing. */
#include "lb/proxy/exchange_state.h"

#include <stdlib.h>

#include "lb/http1/http1.h"
#include "lb/http2/http2.h"
#include "lb/log/access_log.h"
#include "lb/proxy/gateway.h"
#include "lb/proxy/key_body.h"

enum step request_choose(struct exchange *ex)
{
    /* A key must not queue for the wrong upstream, nor be refused while its own is draining. */
    if (ex->pool->has_limits && ex->request_state != REQUEST_QUEUED && recall_before_choice(ex))
        return STEP_AGAIN;

    enum fault fault = admission_seek(ex, &ex->choice);
    if (fault == FAULT_NO_UPSTREAM && recall_before_choice(ex))
        return STEP_AGAIN;
    if (fault != FAULT_NONE)
        return exchange_fail(ex, fault, NULL);
    return request_open_upstream(ex, ex->dropper_count > 0);
}

/* A request that cannot be sent twice is worth a system call to avoid a dead connection. */
static enum reuse reuse_for(const struct exchange *ex)
{
    const struct head *request = ex->request;
    bool fits_replay =
        request->body != BODY_UNSIZED && request->length <= ex->worker->io.limits.retry_body_size;

    return fits_replay && method_is_idempotent(request->method) ? REUSE_ANY : REUSE_CHECKED;
}

static enum http2_sharing sharing_for(const struct exchange *ex, bool fresh)
{
    if (ex->dropper_count > 0)
        return SHARING_NONE;
    return fresh ? SHARING_FRESH : SHARING_ANY;
}

static enum step open_channel(struct exchange *ex, enum protocol protocol, bool fresh)
{
    struct io_context *io = &ex->worker->io;
    struct endpoint *endpoint = ex->choice.member->endpoint;
    struct counter *connects = &exchange_slot(ex)->connects;

    if (protocol == PROTOCOL_HTTP2)
        ex->upstream =
            http2_open(io, endpoint, ex->request, sharing_for(ex, fresh), &ex->timeouts, connects);
    else
        ex->upstream = http1_open(io, endpoint, ex->request, fresh ? REUSE_NONE : reuse_for(ex),
                                  ex->timeouts.connect_ms, connects);
    if (!ex->upstream)
        return exchange_out_of_memory(ex);
    ex->upstream->owner = &ex->task;
    ex->upstream->stall_ms = ex->timeouts.body_ms;
    return STEP_AGAIN;
}

enum step request_open_upstream(struct exchange *ex, bool fresh)
{
    ex->response_state = RESPONSE_UNASKED;
    if (!ex->choice.member) {
        ex->request_state = REQUEST_QUEUED;
        return STEP_AGAIN;
    }
    if (ex->choice.is_tentative && recall_after_choice(ex))
        return STEP_AGAIN;
    ex->attempts++;
    ex->attempt_ms = exchange_now_ms(ex);
    ex->has_noted_failure = ex->has_failing_status = false;
    ex->request_state = REQUEST_CONNECT;
    return open_channel(ex, ex->choice.member->endpoint->protocol, fresh);
}

static enum step await_upstream(struct exchange *ex)
{
    struct channel *upstream = ex->upstream;
    enum channel_result result = upstream->ops->connect(upstream);

    if (result == CHANNEL_WAIT)
        return STEP_WAIT;
    if (result != CHANNEL_READY)
        return retry_or_fail(ex, upstream->fault, upstream->detail);
    if (ex->request->is_upgrade && http2_cannot_upgrade(upstream, ex->request)) {
        exchange_release_upstream(ex);
        return open_channel(ex, PROTOCOL_HTTP1, true);
    }
    counter_set(&exchange_slot(ex)->sent_ms, exchange_now_ms(ex));
    if (access_log_is_on(ex->worker->group->access_log))
        ex->connected_ns = uv_hrtime();

    if (ex->request->authority.len && !ex->routed.edits_request)
        upstream->ops->send_head(upstream, ex->request);
    else if (!route_send_edited_head(ex))
        return STEP_WAIT;
    if (buffer_length(&ex->replay.body)) {
        upstream->ops->send_body(upstream, buffer_content(&ex->replay.body));
        replay_keep(ex, SPAN("")); /* a long one is kept only if this channel has room too */
    }
    if (ex->replay.has_end)
        upstream->ops->send_end(upstream, NULL);
    ex->request_state = ex->replay.has_end ? REQUEST_DONE : REQUEST_BODY;
    ex->response_state = RESPONSE_HEAD;
    return STEP_AGAIN;
}

static enum step end_body(struct exchange *ex, struct head *trailers)
{
    gateway_edit_trailers(trailers);
    if (trailers)
        route_edit_trailers(ex, trailers);
    ex->upstream->ops->send_end(ex->upstream, trailers);
    if (trailers)
        replay_drop(ex);
    head_free(trailers);
    ex->replay.has_end = true;
    ex->request_state = REQUEST_DONE;
    return STEP_AGAIN;
}

static enum step relay_body(struct exchange *ex)
{
    struct channel *client = ex->client, *upstream = ex->upstream;
    struct head *trailers;
    struct span data;

    if (upstream->fault != FAULT_NONE) { /* an answer may still be waiting to be read */
        ex->request_state = REQUEST_DONE;
        return STEP_AGAIN;
    }
    if (upstream->ops->is_full(upstream))
        return STEP_WAIT;

    size_t passed = ex->replay.is_lost && !ex->key_body ? channel_pass_body(client, upstream) : 0;
    if (passed) {
        ex->request_bytes += passed;
        return STEP_AGAIN;
    }
    switch (ex->key_body ? key_body_receive(ex, &data, &trailers)
                         : client->ops->receive_body(client, &data, &trailers)) {
    case CHANNEL_READY:
        ex->request_bytes += data.len;
        exchange_note_piece(ex, data.len, ex->request_bytes);
        if (route_refuses_body(ex))
            return exchange_fail(ex, FAULT_BODY_TOO_LARGE, NULL);
        upstream->ops->send_body(upstream, data);
        replay_keep(ex, data);
        return STEP_AGAIN;
    case CHANNEL_END:
        return end_body(ex, trailers);
    case CHANNEL_FAILED:
        return exchange_fail(ex, client->fault, client->detail);
    case CHANNEL_WAIT:
        return STEP_WAIT;
    }
    abort();
}

enum step request_step(struct exchange *ex)
{
    switch (ex->request_state) {
    case REQUEST_ROUTE:
        return route_request(ex);
    case REQUEST_KEY_BODY:
        return key_body_step(ex);
    case REQUEST_RECALL:
        return recall_step(ex);
    case REQUEST_QUEUED:
        return admission_step(ex);
    case REQUEST_CONNECT:
        return await_upstream(ex);
    case REQUEST_BODY:
        return relay_body(ex);
    case REQUEST_PAUSE:
    case REQUEST_DONE:
    case REQUEST_CLOSED:
        return STEP_WAIT;
    }
    abort();
}

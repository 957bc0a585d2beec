/* A stream to an upstream as a channel: its request, and the heads of its answer. */
#include "lb/http2/upstream.h"

#include "lb/base/block.h"
#include "lb/http2/budget.h"

#define SILENCE_MS 1000 /* after which a request that is given up casts doubt on its connection */
#define ESTIMATE_ERROR_MAX 512 /* of a survey's size: a request may get its authority later */

/* A GOAWAY can leave out a stream that is on its way. A server that opens a stream's window has in
 * practice taken it, but has not promised to. One that has not can hardly be sent more than its
 * kernel and ours hold without reading the head. */
#define REPLAY_UNCOUNTED (256 << 10) /* covers a window of 64 KiB, and our queue */
#define REPLAY_ONCE_READ_MAX (1 << 20)
#define REPLAY_MAX (16 << 20)

static enum channel_result stream_connect(struct channel *channel)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (!http2_stream_is_open(stream))
        return CHANNEL_FAILED;
    return upstream_of(stream->connection)->state == CONNECTION_READY ? CHANNEL_READY
                                                                      : CHANNEL_WAIT;
}

static bool is_over_limit(const struct http2_stream *stream, const struct field_list *list)
{
    uint32_t limit = upstream_of(stream->connection)->head_limit;

    return (uint64_t)stream->survey.size + ESTIMATE_ERROR_MAX > limit &&
           field_list_size(list) > limit;
}

/* Returns the stream's id, or an error of nghttp2's. */
static int32_t submit_request(struct http2_stream *stream, const struct head *request)
{
    struct http2_upstream *upstream = upstream_of(stream->connection);
    nghttp2_data_provider provider;
    struct field_list list;

    if ((request->is_upgrade && websocket_accept(request, stream->websocket_accept) < 0) ||
        field_list_init_request(&list, request, upstream->endpoint->tls_context != NULL) < 0)
        return NGHTTP2_ERR_NOMEM;
    int32_t result = NGHTTP2_ERR_FRAME_SIZE_ERROR;
    if (!is_over_limit(stream, &list))
        result =
            nghttp2_submit_request(upstream->connection.session, NULL, list.entries, list.count,
                                   http2_stream_begin_body(stream, request, &provider), stream);
    field_list_deinit(&list);
    return result;
}

static void send_head(struct channel *channel, const struct head *request)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (!http2_stream_is_open(stream))
        return;
    if (request->is_edited)
        stream->survey = request_survey(request);
    int32_t result = submit_request(stream, request);
    if (result == NGHTTP2_ERR_STREAM_ID_NOT_AVAILABLE) {
        http2_upstream_retire(upstream_of(stream->connection));
        http2_stream_fail(stream, FAULT_UPSTREAM_REFUSED, "the connection has no stream ids left");
    } else if (result == NGHTTP2_ERR_FRAME_SIZE_ERROR) {
        http2_stream_fail(stream, FAULT_HEAD_TOO_LARGE, "over the limit that the upstream states");
    } else if (result < 0) {
        http2_stream_fail(stream, FAULT_OVERLOADED, "out of memory");
    } else {
        stream->id = result;
        stream->is_head_request = span_equal(request->method, SPAN("HEAD"));
        stream->needs_chunks = request->accepts_trailers && request->version == 11;
        stream->asked_ms = loop_now_ms(&stream->io->loop);
        http2_connection_wake(stream->connection);
    }
}

static bool is_websocket(const struct http2_stream *stream)
{
    return stream->websocket_accept[0] != '\0';
}

/* The end of a WebSocket's handshake is not the end of its stream. */
static void send_end(struct channel *channel, const struct head *trailers)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (!is_websocket(stream) || stream->receiving != MESSAGE_HEAD)
        http2_stream_send_end(channel, trailers);
}

static enum channel_result receive_head(struct channel *channel, struct head **head)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (stream->head_count == 0)
        return channel->fault == FAULT_NONE ? CHANNEL_WAIT : CHANNEL_FAILED;
    *head = stream->heads[0];
    stream->head_count--;
    for (unsigned i = 0; i < stream->head_count; i++)
        stream->heads[i] = stream->heads[i + 1];
    return CHANNEL_READY;
}

static bool has_sent(const struct channel *channel)
{
    return http2_stream_of(channel)->has_sent;
}

/* A connection whose other end has vanished would swallow requests for as long as they come. And
 * one may yet be dropped for a request that went alone. */
static bool casts_doubt(const struct http2_stream *stream)
{
    return stream->has_sent && stream->receiving == MESSAGE_HEAD &&
           (upstream_of(stream->connection)->is_exclusive ||
            (stream->connection->heard_ms <= stream->asked_ms &&
             loop_now_ms(&stream->io->loop) - stream->asked_ms >= SILENCE_MS));
}

static void release(struct channel *channel)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (stream->connection && casts_doubt(stream))
        http2_upstream_retire(upstream_of(stream->connection));
    if (stream->replay_held)
        budget_lower(&stream->replay_held, 0);
    http2_stream_release(channel);
}

const struct channel_ops http2_upstream_stream_ops = {
    .connect = stream_connect,
    .receive_head = receive_head,
    .receive_body = http2_stream_receive_body,
    .send_head = send_head,
    .send_body = http2_stream_send_body,
    .send_end = send_end,
    .is_full = http2_stream_is_full,
    .delivered = http2_stream_delivered,
    .has_sent = has_sent,
    .release = release,
};

static bool has_no_body(const struct http2_stream *stream, const struct head *answer)
{
    return stream->is_head_request || !status_allows_body(answer->status);
}

static uint64_t body_length(const struct http2_stream *stream, const struct head *answer)
{
    if (has_no_body(stream, answer))
        return 0;
    return answer->has_length ? answer->length : LENGTH_UNSTATED;
}

/* A sized body of no bytes goes on as a single frame, which is how gRPC reports an early error.
 * So if a stream goes on after stating that length, it is left unsized, for its trailers' sake.
 * So is any body for an HTTP/1.1 client that wants trailers, which only chunks can carry. */
static void set_framing(const struct http2_stream *stream, struct head *answer, bool is_whole)
{
    if (has_no_body(stream, answer)) {
        answer->has_length &= answer->status >= 200 && answer->status != 204; /* RFC 9110, 8.6 */
        answer->body = BODY_NONE;
        return;
    }
    answer->has_length = is_whole || (answer->length && !stream->needs_chunks);
    answer->body = answer->has_length ? BODY_SIZED : BODY_UNSIZED;
}

static void begin_answer(struct http2_stream *stream, struct head *answer, bool is_whole)
{
    sharing_note_answer(upstream_of(stream->connection), answer->status);
    if (stream->replay_held)
        budget_lower(&stream->replay_held, 0);
    if (is_websocket(stream) && answer->status < 300) {
        (void)http2_stream_expect_body(stream, LENGTH_UNSTATED, is_whole);
        if (websocket_switch(answer, stream->websocket_accept) < 0)
            http2_stream_fail(stream, FAULT_OVERLOADED, "out of memory");
    } else if (http2_stream_expect_body(stream, body_length(stream, answer), is_whole)) {
        set_framing(stream, answer, is_whole);
        if (is_websocket(stream))
            http2_stream_send_end(&stream->channel, NULL);
    }
}

void http2_upstream_take_answer(struct http2_stream *stream, struct head *answer, bool is_whole,
                                const struct field_reader *reader)
{
    bool is_final = answer->status >= 200;

    answer->reason = status_phrase(answer->status);
    if (reader->fault != FAULT_NONE)
        http2_stream_fail(stream,
                          reader->fault == FAULT_OVERLOADED ? reader->fault : FAULT_BAD_RESPONSE,
                          reader->detail);
    else if (is_final)
        begin_answer(stream, answer, is_whole);
    else
        set_framing(stream, answer, is_whole);
    /* Interim answers are only hints, and the last place is kept for the final one. */
    if (stream->is_reset || (!is_final && stream->head_count == WAITING_HEADS_MAX - 1)) {
        head_free(answer);
        return;
    }
    stream->heads[stream->head_count++] = answer;
    http2_stream_wake(stream);
}

/* nghttp2 also closes with REFUSED_STREAM the streams that a GOAWAY left out or overtook. */
void http2_upstream_note_closed(struct http2_stream *stream, uint32_t error_code)
{
    if (stream->receiving == MESSAGE_ENDED)
        return;
    if (error_code == NGHTTP2_REFUSED_STREAM && stream->receiving == MESSAGE_HEAD)
        channel_fail(&stream->channel, FAULT_UPSTREAM_REFUSED, NULL);
    else
        channel_fail(&stream->channel, FAULT_UPSTREAM_RESET, nghttp2_http2_strerror(error_code));
}

bool http2_is_upstream(const struct channel *channel)
{
    return channel->ops == &http2_upstream_stream_ops;
}

bool http2_cannot_upgrade(struct channel *channel, const struct head *request)
{
    return http2_is_upstream(channel) &&
           (!websocket_is_plain_handshake(request) ||
            !nghttp2_session_get_remote_settings(http2_stream_of(channel)->connection->session,
                                                 NGHTTP2_SETTINGS_ENABLE_CONNECT_PROTOCOL));
}

static bool hold_for_replay(struct http2_stream *stream, uint64_t size)
{
    uint32_t cap = stream->io->limits.http2_window_memory;

    if (stream->receiving != MESSAGE_HEAD ||
        size > (stream->is_being_read ? REPLAY_ONCE_READ_MAX : REPLAY_MAX))
        return false;
    if (size <= REPLAY_UNCOUNTED)
        return true;
    uint32_t wanted = (uint32_t)block_round_up(size) - REPLAY_UNCOUNTED;
    return wanted <= stream->replay_held || (wanted <= budget_share(cap, stream->replay_held) &&
                                             budget_raise(cap, &stream->replay_held, wanted));
}

bool http2_reserve_replay(struct channel *channel, uint64_t size)
{
    if (!http2_is_upstream(channel))
        return false;
    struct http2_stream *stream = http2_stream_of(channel);
    if (hold_for_replay(stream, size))
        return true;
    budget_lower(&stream->replay_held, 0);
    return false;
}

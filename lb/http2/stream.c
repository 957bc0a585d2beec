/* Flow control. What comes in waits in `inbound`, and the stream's window opens only as the
 * exchange takes it, so the window is that queue's cap. */
#include "lb/http2/stream.h"

#include "lb/base/block.h"

#define OUTBOUND_FULL_BYTES 32768
#define LENT_BYTES_MIN 4096
#define PADDING_MAX 256
#define UPLOAD_LINGER_MS 2000

static bool is_towards_client(const struct http2_stream *stream)
{
    return stream->connection->side->accept != NULL;
}

/* Once the whole answer is out, a reset may stop the rest of the request (RFC 9113, 8.1), but curl
 * drops an answer that has a reset right behind it. */
static uint32_t patience_ms(const struct http2_stream *stream)
{
    return stream->has_sent_end ? UPLOAD_LINGER_MS : http2_stream_stall_ms(stream);
}

/* For a stream that its exchange has left. It counts from now if the peer has all that was written,
 * which saves asking the kernel. */
static void linger(struct http2_stream *stream)
{
    struct loop *loop = &stream->io->loop;

    stream->stall =
        (struct stall){stream->bytes_written + stream->written_until, loop_now_ms(loop)};
    timer_start(loop, &stream->timer, stall_poll_ms(patience_ms(stream)));
}

/* An unfinished head blocks the whole connection, and an unread message only its own stream. */
static void timer_expired(struct timer *timer)
{
    struct http2_stream *stream = container_of(timer, struct http2_stream, timer);
    struct loop *loop = &stream->io->loop;

    if (stream->receiving == MESSAGE_HEAD && stream->connection->arriving == stream)
        http2_connection_end(stream->connection, ENDING_HEAD_TIMEOUT);
    else if (!stall_check(&stream->stall, http2_stream_delivered(&stream->channel),
                          loop_now_ms(loop), patience_ms(stream)))
        timer_start(loop, timer, stall_poll_ms(patience_ms(stream)));
    else
        http2_stream_reset(stream, stream->has_sent_end ? NGHTTP2_NO_ERROR : NGHTTP2_CANCEL);
}

static void review_window(struct timer *timer)
{
    struct http2_stream *stream = container_of(timer, struct http2_stream, review);

    window_review(&stream->window, stream->inbound.length, stream->io->limits.http2_window_memory);
    if (stream->window.held)
        timer_start(&stream->io->loop, timer, WINDOW_REVIEW_MS);
}

static void join(struct http2_stream *stream, struct http2_connection *connection)
{
    stream->connection = connection;
    list_append(&connection->streams, &stream->link);
    connection->stream_count++;
    timer_stop(&connection->idle);
}

static void leave(struct http2_stream *stream)
{
    struct http2_connection *connection = stream->connection;

    if (connection->arriving == stream)
        connection->arriving = NULL;
    connection->stream_count--;
    connection->stall_ms = http2_stream_stall_ms(stream);
    list_remove(&stream->link);
    stream->connection = NULL;
}

struct http2_stream *http2_stream_new(struct http2_connection *connection,
                                      const struct channel_ops *ops)
{
    struct http2_stream *stream = block_alloc(sizeof(*stream));

    if (!stream)
        return NULL;
    *stream = (struct http2_stream){.channel.ops = ops, .io = connection->io, .lent = SPAN("")};
    timer_init(&stream->review, review_window);
    timer_init(&stream->timer, timer_expired);
    join(stream, connection);
    return stream;
}

void http2_stream_move(struct http2_stream *stream, struct http2_connection *to)
{
    leave(stream);
    join(stream, to);
}

static void stream_free(struct http2_stream *stream)
{
    while (stream->head_count)
        head_free(stream->heads[--stream->head_count]);
    head_free(stream->withheld);
    head_free(stream->inbound_trailers);
    head_free(stream->outbound_trailers);
    byte_queue_deinit(&stream->inbound);
    window_deinit(&stream->window);
    timer_stop(&stream->review);
    block_free(stream, sizeof(*stream));
}

void http2_stream_close(struct http2_stream *stream)
{
    leave(stream);
    timer_stop(&stream->timer);
    buffer_deinit(&stream->outbound);
    if (stream->is_held)
        http2_stream_wake(stream);
    else
        stream_free(stream);
}

/* Follows a call that gave nghttp2 something to send, which fails only for want of memory. */
static void flush(struct http2_connection *connection, int result)
{
    if (nghttp2_is_fatal(result))
        http2_connection_end(connection, ENDING_OUT_OF_MEMORY);
    http2_connection_wake(connection);
}

void http2_stream_reset(struct http2_stream *stream, uint32_t error_code)
{
    if (!http2_stream_is_open(stream))
        return;
    stream->is_reset = true;
    if (stream->id)
        flush(stream->connection,
              nghttp2_submit_rst_stream(stream->connection->session, NGHTTP2_FLAG_NONE, stream->id,
                                        error_code));
}

void http2_stream_fail(struct http2_stream *stream, enum fault fault, const char *detail)
{
    channel_fail(&stream->channel, fault, detail);
    http2_stream_reset(stream, NGHTTP2_INTERNAL_ERROR);
    http2_stream_wake(stream);
}

void http2_stream_reject(struct http2_stream *stream, const char *detail)
{
    stream->is_rejected |= !stream->is_reset;
    channel_fail(&stream->channel, stream->connection->side->malformed, detail);
    http2_stream_reset(stream, NGHTTP2_PROTOCOL_ERROR);
    http2_stream_wake(stream);
}

static bool check_end(struct http2_stream *stream)
{
    if (stream->bytes_due != 0 && stream->bytes_due != LENGTH_UNSTATED)
        http2_stream_reject(stream, "its body is shorter than it said");
    return !stream->is_rejected;
}

bool http2_stream_expect_body(struct http2_stream *stream, uint64_t length, bool is_whole)
{
    stream->bytes_due = length;
    if (is_whole && !check_end(stream))
        return false;
    stream->receiving = is_whole ? MESSAGE_ENDED : MESSAGE_BODY;
    return true;
}

static bool expects_more(const struct http2_stream *stream)
{
    return stream->receiving == MESSAGE_BODY && http2_stream_is_open(stream);
}

/* The peer may pad its last frame, even after the whole of a stated length, so a little more than
 * that is counted as due. */
static uint64_t bytes_to_come(const struct http2_stream *stream)
{
    return stream->bytes_due == LENGTH_UNSTATED ? LENGTH_UNSTATED : stream->bytes_due + PADDING_MAX;
}

/* `count` bytes have been read, or dropped. */
static void open_window(struct http2_stream *stream, size_t count)
{
    struct http2_connection *connection = stream->connection;
    struct window_use use = {
        .queued = stream->inbound.length,
        .cap = stream->io->limits.http2_window_memory,
        .now_ms = loop_now_ms(&stream->io->loop),
    };

    if (expects_more(stream)) {
        int32_t credit =
            nghttp2_session_get_stream_local_window_size(connection->session, stream->id);

        use.credit = credit > 0 ? (uint32_t)credit : 0;
        use.due = bytes_to_come(stream);
    }
    uint32_t increment = window_note_read(&stream->window, (uint32_t)count, &use);
    if (increment)
        flush(connection, nghttp2_submit_window_update(connection->session, NGHTTP2_FLAG_NONE,
                                                       stream->id, (int32_t)increment));
    if (stream->window.held && list_is_empty(&stream->review.link))
        timer_start(&stream->io->loop, &stream->review, WINDOW_REVIEW_MS);
}

void http2_stream_take_data(struct http2_stream *stream, struct span data)
{
    if (stream->receiving == MESSAGE_HEAD)
        http2_stream_reject(stream, "a body came before the head");
    else if (data.len > stream->bytes_due)
        http2_stream_reject(stream, "its body is longer than it said");
    if (stream->is_reset)
        return;
    if (stream->bytes_due != LENGTH_UNSTATED)
        stream->bytes_due -= data.len;
    if (!window_note_arrival(&stream->window, (uint32_t)data.len,
                             stream->is_held ? stream->inbound.length + (uint32_t)data.len : 0,
                             stream->io->limits.http2_window_memory,
                             loop_now_ms(&stream->io->loop)))
        http2_stream_fail(stream, FAULT_OVERLOADED, "over limits.http2_window_memory");
    else if (!stream->is_held)
        open_window(stream, data.len);
    else if (byte_queue_append(&stream->inbound, data) < 0)
        http2_stream_fail(stream, FAULT_OVERLOADED, "out of memory");
    http2_stream_wake(stream);
}

void http2_stream_take_padding(struct http2_stream *stream)
{
    open_window(stream, 0);
}

void http2_stream_take_end(struct http2_stream *stream, struct head *trailers)
{
    if (stream->receiving == MESSAGE_HEAD)
        http2_stream_reject(stream, "it ended before its head");
    if (stream->is_reset || !check_end(stream)) { /* some of the message may have been dropped */
        head_free(trailers);
        return;
    }
    stream->inbound_trailers = trailers;
    stream->receiving = MESSAGE_ENDED;
    http2_stream_wake(stream);
}

enum channel_result http2_stream_receive_body(struct channel *channel, struct span *data,
                                              struct head **trailers)
{
    struct http2_stream *stream = http2_stream_of(channel);

    *data = byte_queue_take(&stream->inbound);
    if (data->len) {
        if (expects_more(stream) || stream->window.held)
            open_window(stream, data->len);
        return CHANNEL_READY;
    }
    if (stream->receiving != MESSAGE_ENDED)
        return channel->fault == FAULT_NONE ? CHANNEL_WAIT : CHANNEL_FAILED;
    *trailers = stream->inbound_trailers;
    stream->inbound_trailers = NULL;
    return CHANNEL_END;
}

static int submit_trailers(struct http2_stream *stream)
{
    struct field_list list;
    int result = field_list_init_trailers(&list, stream->outbound_trailers);

    if (result == 0)
        result = nghttp2_submit_trailer(stream->connection->session, stream->id, list.entries,
                                        list.count);
    field_list_deinit(&list);
    return result;
}

/* Tells nghttp2 what the next DATA frame holds. frames.c writes it. */
static ssize_t plan_data(nghttp2_session *session, int32_t id, uint8_t *room, size_t allowed,
                         uint32_t *flags, nghttp2_data_source *source, void *context)
{
    struct http2_stream *stream = source->ptr;
    size_t length = http2_stream_unsent(stream).len;

    (void)session, (void)id, (void)room, (void)context;
    *flags |= NGHTTP2_DATA_FLAG_NO_COPY;
    if (length > allowed)
        return (ssize_t)allowed;
    if (stream->sending != MESSAGE_ENDED) {
        stream->is_deferred = length == 0;
        return stream->is_deferred ? NGHTTP2_ERR_DEFERRED : (ssize_t)length;
    }
    *flags |= NGHTTP2_DATA_FLAG_EOF;
    if (stream->outbound_trailers) {
        *flags |= NGHTTP2_DATA_FLAG_NO_END_STREAM;
        if (submit_trailers(stream) < 0)
            return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    }
    return (ssize_t)length;
}

nghttp2_data_provider *http2_stream_begin_body(struct http2_stream *stream, const struct head *head,
                                               nghttp2_data_provider *provider)
{
    bool is_whole = !(head->is_upgrade && head->method.len) &&
                    (head->body == BODY_NONE || (head->body == BODY_SIZED && head->length == 0));

    stream->sending = is_whole ? MESSAGE_ENDED : MESSAGE_BODY;
    *provider = (nghttp2_data_provider){.source.ptr = stream, .read_callback = plan_data};
    return is_whole ? NULL : provider;
}

static void resume(struct http2_stream *stream)
{
    struct http2_connection *connection = stream->connection;

    flush(connection,
          stream->is_deferred ? nghttp2_session_resume_data(connection->session, stream->id) : 0);
    stream->is_deferred = false;
}

/* Frames what the windows and the transport have room for, while it is still in the cache, and
 * returns the rest. Other streams that wait take their turns meanwhile. */
static struct span send_at_once(struct http2_stream *stream, struct span data)
{
    stream->lent = data;
    resume(stream);
    http2_connection_write(stream->connection);
    data = stream->lent;
    stream->lent = SPAN("");
    return data;
}

void http2_stream_send_body(struct channel *channel, struct span data)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (!http2_stream_is_open(stream) || stream->sending != MESSAGE_BODY)
        return;
    if (data.len >= LENT_BYTES_MIN)
        data = send_at_once(stream, data);
    if (data.len == 0 || !http2_stream_is_open(stream))
        return;
    if (buffer_append(&stream->outbound, data) < 0)
        http2_stream_fail(stream, FAULT_OVERLOADED, "out of memory");
    else
        resume(stream);
}

void http2_stream_send_end(struct channel *channel, const struct head *trailers)
{
    struct http2_stream *stream = http2_stream_of(channel);

    if (!http2_stream_is_open(stream) || stream->sending != MESSAGE_BODY)
        return;
    if (trailers && trailers->field_count) {
        stream->outbound_trailers = head_copy_for_sending(trailers);
        if (!stream->outbound_trailers) {
            http2_stream_fail(stream, FAULT_OVERLOADED, "out of memory");
            return;
        }
    }
    stream->sending = MESSAGE_ENDED;
    resume(stream);
}

bool http2_stream_is_full(struct channel *channel)
{
    struct http2_stream *stream = http2_stream_of(channel);

    return (buffer_length(&stream->outbound) >= OUTBOUND_FULL_BYTES ||
            stream->unsent_interims == WAITING_HEADS_MAX) &&
           !stream->is_reset;
}

/* Whether it is only the full transport that keeps it from sending. */
static bool awaits_its_turn(const struct http2_stream *stream)
{
    struct http2_connection *connection = stream->connection;

    return !stream->has_sent_end && transport_is_full(connection->transport) &&
           (!stream->has_sent ||
            nghttp2_session_get_stream_remote_window_size(connection->session, stream->id) > 0);
}

/* A peer with a wide window says nothing for a long time, so its progress shows in the transport:
 * as far as this stream's last frame, or all the way while the stream awaits its turn. */
uint64_t http2_stream_delivered(const struct channel *channel)
{
    const struct http2_stream *stream = http2_stream_of(channel);

    if (!stream->connection || !stream->connection->session)
        return stream->bytes_written;
    uint64_t delivered = transport_delivered(stream->connection->transport);
    return stream->bytes_written +
           (awaits_its_turn(stream) ? delivered : MIN(delivered, stream->written_until));
}

void http2_stream_note_written(struct http2_stream *stream, size_t count)
{
    bool was_full = http2_stream_is_full(&stream->channel);

    stream->bytes_written += count;
    stream->written_until = http2_connection_written(stream->connection);
    if (buffer_length(&stream->outbound))
        buffer_consume(&stream->outbound, count);
    else
        stream->lent = span_after(stream->lent, count);
    if (buffer_length(&stream->outbound) == 0)
        buffer_deinit(&stream->outbound);
    if (!stream->is_held)
        linger(stream);
    else if (was_full && !http2_stream_is_full(&stream->channel))
        http2_stream_wake(stream);
}

void http2_stream_note_sent(struct http2_stream *stream, bool is_end)
{
    if (stream->unsent_interims) { /* they go before its other frames */
        stream->unsent_interims--;
        http2_stream_wake(stream);
    }
    stream->has_sent = true;
    stream->has_sent_end |= is_end;
    if (is_end && !stream->is_held && stream->receiving != MESSAGE_ENDED)
        linger(stream);
}

/* The exchange's timeout and the connection's own then measure the same, whichever fires first. */
static bool has_stalled_its_connection(const struct http2_stream *stream)
{
    return stream->channel.has_stalled && stream->connection->stream_count == 1 &&
           awaits_its_turn(stream);
}

void http2_stream_release(struct channel *channel)
{
    struct http2_stream *stream = http2_stream_of(channel);
    struct http2_connection *connection = stream->connection;

    stream->is_held = false;
    byte_queue_deinit(&stream->inbound);
    if (!connection) {
        stream_free(stream);
    } else if (stream->id == 0) {
        http2_stream_close(stream);
        http2_connection_wake(connection);
    } else if (has_stalled_its_connection(stream)) {
        http2_connection_end(connection, ENDING_STALLED);
    } else if (stream->sending != MESSAGE_ENDED ||
               (stream->receiving != MESSAGE_ENDED && !is_towards_client(stream))) {
        http2_stream_reset(stream, connection->side->cut_code);
    } else {
        if (expects_more(stream) ||
            stream->window.held) /* for what was queued, and is now dropped */
            open_window(stream, 0);
        linger(stream);
    }
}

/* Turns frames into events on streams. These run inside nghttp2, so they only queue and schedule:
 * none sends, and none frees a connection. */
#include "lb/http2/frames.h"

#include <stdio.h>

#include "lb/http2/stream.h"

#define UNSENT_ACKS_MAX 1000
#define OVERSIZE_FACTOR 16 /* a head this far over the limit is not worth decoding to its end */

static struct http2_stream *stream_of(nghttp2_session *session, const nghttp2_frame *frame)
{
    return nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);
}

static struct http2_stream *accept_stream(struct http2_connection *connection, int32_t id)
{
    struct http2_stream *stream = connection->side->accept(connection);

    if (stream) {
        stream->id = id;
        nghttp2_session_set_stream_user_data(connection->session, id, stream);
    }
    return stream;
}

static int begin_fields(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    struct http2_connection *connection = context;
    struct http2_stream *stream;

    connection->arriving = NULL;
    field_reader_deinit(&connection->reader);
    if (frame->hd.type != NGHTTP2_HEADERS)
        return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE; /* a push, which we have turned off */
    if (frame->headers.cat == NGHTTP2_HCAT_REQUEST)
        stream = accept_stream(connection, frame->hd.stream_id);
    else
        stream = stream_of(session, frame);
    if (!stream || field_reader_init(&connection->reader, stream->receiving == MESSAGE_HEAD
                                                              ? connection->side->head_kind
                                                              : BLOCK_TRAILERS) < 0)
        return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    connection->arriving = stream;
    return 0;
}

static int take_field(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                      size_t name_length, const uint8_t *value, size_t value_length, uint8_t flags,
                      void *context)
{
    struct http2_connection *connection = context;
    const struct limits *limits = &connection->io->limits;

    (void)session, (void)frame, (void)flags;
    if (connection->reader.size / OVERSIZE_FACTOR > limits->head_size)
        http2_connection_end(connection, ENDING_HEAD_SIZE);
    if (connection->ending)
        return NGHTTP2_ERR_PAUSE; /* for good: it is given no more input */
    if (!connection->arriving)
        return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    field_reader_add(&connection->reader, (struct span){(const char *)name, name_length},
                     (struct span){(const char *)value, value_length}, limits);
    return 0;
}

static void end_fields(struct http2_connection *connection, bool ends_stream)
{
    struct http2_stream *stream = connection->arriving;
    struct field_reader *reader = &connection->reader;
    struct head *head = field_reader_finish(reader, ends_stream);

    connection->arriving = NULL;
    if (reader->is_malformed) {
        head_free(head);
        http2_stream_reject(stream, reader->detail);
    } else if (stream->receiving == MESSAGE_HEAD) {
        connection->side->take_head(stream, head, ends_stream, reader);
    } else if (reader->fault != FAULT_NONE) {
        head_free(head);
        http2_stream_fail(stream, connection->side->malformed, reader->detail);
    } else {
        http2_stream_take_end(stream, head);
    }
    field_reader_deinit(reader);
}

static int take_frame(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    struct http2_connection *connection = context;
    bool ends_stream = frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
    struct http2_stream *stream;

    switch (frame->hd.type) {
    case NGHTTP2_HEADERS:
        if (connection->arriving && connection->arriving->id == frame->hd.stream_id)
            end_fields(connection, ends_stream);
        break;
    case NGHTTP2_DATA:
        stream = ends_stream || frame->data.padlen ? stream_of(session, frame) : NULL;
        if (stream && ends_stream)
            http2_stream_take_end(stream, NULL);
        else if (stream)
            http2_stream_take_padding(stream);
        break;
    case NGHTTP2_RST_STREAM:
        connection->side->note_reset(connection, frame->hd.stream_id, false);
        break;
    case NGHTTP2_SETTINGS:
    case NGHTTP2_PING:
        if (!(frame->hd.flags & NGHTTP2_FLAG_ACK) && ++connection->unsent_acks > UNSENT_ACKS_MAX)
            http2_connection_end(connection, ENDING_UNREAD_ACKS);
        connection->side->take_control(connection, frame);
        break;
    case NGHTTP2_WINDOW_UPDATE:
    case NGHTTP2_GOAWAY:
        connection->side->take_control(connection, frame);
        break;
    default:
        break;
    }
    return 0;
}

/* nghttp2 refuses a stream over the limit, or ends the connection if the client knew the limit. */
static int note_invalid(nghttp2_session *session, const nghttp2_frame *frame, int error,
                        void *context)
{
    struct http2_connection *connection = context;

    if (error == NGHTTP2_ERR_REFUSED_STREAM)
        connection->side->note_reset(connection, frame->hd.stream_id, true);
    else if (connection->side->accept && frame->hd.type == NGHTTP2_HEADERS &&
             frame->headers.cat == NGHTTP2_HCAT_REQUEST &&
             connection->stream_count >= nghttp2_session_get_local_settings(
                                             session, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS))
        http2_connection_end(connection, ENDING_STREAMS);
    return 0;
}

/* The connection's window opens again at once. Only the stream's waits for the reader. */
static int take_data(nghttp2_session *session, uint8_t flags, int32_t id, const uint8_t *data,
                     size_t length, void *context)
{
    struct http2_stream *stream = nghttp2_session_get_stream_user_data(session, id);

    (void)flags, (void)context;
    if (stream)
        http2_stream_take_data(stream, (struct span){(const char *)data, length});
    return nghttp2_session_consume_connection(session, length) ? NGHTTP2_ERR_CALLBACK_FAILURE : 0;
}

/* Writes a DATA frame from where its bytes lie. We never pad. */
static int write_data(nghttp2_session *session, nghttp2_frame *frame, const uint8_t *header,
                      size_t length, nghttp2_data_source *source, void *context)
{
    struct http2_connection *connection = context;
    struct http2_stream *stream = source->ptr;

    (void)session, (void)frame;
    transport_write(connection->transport, (struct span){(const char *)header, FRAME_HEADER_SIZE});
    transport_write(connection->transport, (struct span){http2_stream_unsent(stream).ptr, length});
    http2_stream_note_written(stream, length);
    connection->is_paused = transport_is_full(connection->transport);
    return connection->is_paused ? NGHTTP2_ERR_PAUSE : 0;
}

/* Unless the connection is ending already, this one is nghttp2's own. */
static void note_goaway_sent(struct http2_connection *connection, const nghttp2_goaway *goaway)
{
    char detail[160];

    if (goaway->error_code == NGHTTP2_COMPRESSION_ERROR) {
        http2_connection_end(connection, ENDING_UNDECODABLE);
    } else if (goaway->error_code != NGHTTP2_NO_ERROR) {
        snprintf(detail, sizeof(detail), "%s%s%.*s", nghttp2_http2_strerror(goaway->error_code),
                 goaway->opaque_data_len ? ", " : "", (int)goaway->opaque_data_len,
                 goaway->opaque_data_len ? (const char *)goaway->opaque_data : "");
        http2_connection_end_with(connection, ENDING_PROTOCOL, detail);
    }
}

static int note_sent(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    struct http2_connection *connection = context;
    uint8_t type = frame->hd.type;

    if (type == NGHTTP2_GOAWAY)
        note_goaway_sent(connection, &frame->goaway);
    else if (type == NGHTTP2_RST_STREAM)
        connection->side->note_reset(connection, frame->hd.stream_id, true);
    else if (type == NGHTTP2_PING || type == NGHTTP2_SETTINGS)
        connection->unsent_acks -= connection->unsent_acks && (frame->hd.flags & NGHTTP2_FLAG_ACK);
    if (type != NGHTTP2_HEADERS && type != NGHTTP2_DATA && type != NGHTTP2_RST_STREAM)
        return 0;
    struct http2_stream *stream = stream_of(session, frame);
    if (!stream)
        return 0;
    if (type != NGHTTP2_RST_STREAM)
        http2_stream_note_sent(stream, frame->hd.flags & NGHTTP2_FLAG_END_STREAM);
    else if (!stream->is_reset) /* by nghttp2 itself, which says why only in the code */
        channel_fail(&stream->channel, connection->side->malformed,
                     nghttp2_http2_strerror(frame->rst_stream.error_code));
    return 0;
}

static int note_closed(nghttp2_session *session, int32_t id, uint32_t error_code, void *context)
{
    struct http2_connection *connection = context;
    struct http2_stream *stream = nghttp2_session_get_stream_user_data(session, id);

    if (stream) {
        connection->side->note_closed(stream, error_code);
        http2_stream_close(stream);
    }
    return 0;
}

void http2_set_callbacks(nghttp2_session_callbacks *callbacks)
{
    nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, begin_fields);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, take_field);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, take_frame);
    nghttp2_session_callbacks_set_on_invalid_frame_recv_callback(callbacks, note_invalid);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, take_data);
    nghttp2_session_callbacks_set_send_data_callback(callbacks, write_data);
    nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, note_sent);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, note_closed);
}

/* An HTTP/2 stream as a channel, with a queue each way. It has two holders, its connection and its
 * exchange, and is freed when both have let go: an answer outlives its exchange until it is sent,
 * and its connection until it is read. */
#pragma once

#include "lb/channel/channel.h"
#include "lb/http2/byte_queue.h"
#include "lb/http2/connection.h"
#include "lb/http2/websocket.h"
#include "lb/http2/window.h"

#define WAITING_HEADS_MAX 8
#define LENGTH_UNSTATED UINT64_MAX

enum message_state {
    MESSAGE_HEAD, /* before the final head */
    MESSAGE_BODY,
    MESSAGE_ENDED, /* though some of it may still be queued */
};

struct http2_stream {
    struct channel channel;
    struct io_context *io;
    struct http2_connection *connection; /* NULL once it is closed */
    struct list link;                    /* in connection->streams */
    int32_t id;                          /* 0 until nghttp2 knows of it */
    struct timer timer;                  /* runs only while no exchange keeps time */
    struct stall stall;

    enum message_state receiving, sending;
    struct byte_queue inbound;
    struct buffer outbound;
    struct span lent; /* follows `outbound`, for the length of one send_body() */
    struct window window;
    struct timer review; /* runs while the window holds some of the budget */
    struct head *inbound_trailers, *outbound_trailers;
    uint64_t bytes_written;
    uint64_t written_until; /* where its last DATA frame ends in the connection's output */
    uint64_t bytes_due;     /* of the incoming body, or LENGTH_UNSTATED */

    bool is_held;      /* by an exchange */
    bool is_deferred;  /* nghttp2 waits to hear of more to send */
    bool is_reset;     /* by us */
    bool is_rejected;  /* by us, since the peer broke the protocol */
    bool has_sent;     /* a frame has gone to the transport */
    bool has_sent_end; /* END_STREAM has */

    /* Towards a client only. */
    bool is_sized_request;
    uint8_t unsent_interims; /* that nghttp2 has queued */
    struct head *withheld;   /* a final head that waits for its body */

    /* Towards an upstream only. */
    bool is_head_request;
    bool needs_chunks;  /* its client speaks HTTP/1.1, and wants trailers */
    bool is_being_read; /* the upstream has opened its window */
    char websocket_accept[WEBSOCKET_ACCEPT_SIZE]; /* empty unless it is a WebSocket */
    struct request_survey survey;
    uint32_t replay_held; /* from the budget */
    uint8_t head_count;
    struct head *heads[WAITING_HEADS_MAX];
    uint64_t asked_ms;
    struct counter *connects;
};

/* A stream of `connection`, not yet held. NULL when memory is out. */
struct http2_stream *http2_stream_new(struct http2_connection *connection,
                                      const struct channel_ops *ops);

/* Moves a stream that has no id yet. */
void http2_stream_move(struct http2_stream *stream, struct http2_connection *to);

/* Its connection lets go of it, which may free it. */
void http2_stream_close(struct http2_stream *stream);

/* Sends RST_STREAM, and drops what was still to be sent. The stream is closed later. */
void http2_stream_reset(struct http2_stream *stream, uint32_t error_code);

/* Resets it, and tells its exchange why. */
void http2_stream_fail(struct http2_stream *stream, enum fault fault, const char *detail);

/* The same for a malformed message: RFC 9113, 8.1.1. */
void http2_stream_reject(struct http2_stream *stream, const char *detail);

/* Begins the incoming body, which must have `length` bytes unless that is LENGTH_UNSTATED. Returns
 * false, having rejected the stream, if the head was the whole message and stated more. */
bool http2_stream_expect_body(struct http2_stream *stream, uint64_t length, bool is_whole);

/* Begins the outgoing body of `head`. Returns `provider`, filled in, to submit with the head; or
 * NULL if the head is the whole message. */
nghttp2_data_provider *http2_stream_begin_body(struct http2_stream *stream, const struct head *head,
                                               nghttp2_data_provider *provider);

/* Events from the connection. */
void http2_stream_take_data(struct http2_stream *stream, struct span data);
void http2_stream_take_padding(struct http2_stream *stream);
void http2_stream_take_end(struct http2_stream *stream, struct head *trailers); /* takes them */
void http2_stream_note_written(struct http2_stream *stream, size_t count);      /* of the unsent */
void http2_stream_note_sent(struct http2_stream *stream, bool is_end);

/* The channel's operations that both sides share. */
enum channel_result http2_stream_receive_body(struct channel *channel, struct span *data,
                                              struct head **trailers);
void http2_stream_send_body(struct channel *channel, struct span data);
void http2_stream_send_end(struct channel *channel, const struct head *trailers);
bool http2_stream_is_full(struct channel *channel);
uint64_t http2_stream_delivered(const struct channel *channel);
void http2_stream_release(struct channel *channel);

static inline struct http2_stream *http2_stream_of(const struct channel *channel)
{
    return container_of(channel, struct http2_stream, channel);
}

static inline uint32_t http2_stream_stall_ms(const struct http2_stream *stream)
{
    return stream->channel.stall_ms ? stream->channel.stall_ms
                                    : stream->io->limits.timeouts.body_ms;
}

/* The body's next bytes. */
static inline struct span http2_stream_unsent(const struct http2_stream *stream)
{
    return buffer_length(&stream->outbound) ? buffer_content(&stream->outbound) : stream->lent;
}

/* Whether frames may still be submitted on it. */
static inline bool http2_stream_is_open(const struct http2_stream *stream)
{
    return stream->connection && !stream->is_reset;
}

static inline void http2_stream_wake(struct http2_stream *stream)
{
    task_schedule(&stream->io->loop, stream->channel.owner);
}

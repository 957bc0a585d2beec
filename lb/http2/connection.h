/* What the two kinds of HTTP/2 connection share: an nghttp2 session pumped to and from a transport
 * by one task. Streams queue their frames and schedule that task, which runs after the exchanges of
 * the round, so all their frames leave in one write. */
#pragma once

#include "lb/channel/io_context.h"
#include "lb/http2/ending.h"
#include "lb/http2/fields.h"
#include "lb/http2/intake.h"
#include "lb/net/stall.h"
#include "lb/net/transport.h"

struct http2_connection;
struct http2_stream;

/* What differs between a client's connection and an upstream's. All but the first two are called
 * from inside nghttp2, and must not free the connection. */
struct http2_side {
    void (*run)(struct task *task);
    void (*idle_expired)(struct timer *idle);

    /* Makes the stream that the peer opens, or gives NULL. Unset where the peer may open none. */
    struct http2_stream *(*accept)(struct http2_connection *connection);

    /* Takes a head that is not a trailer section. `reader` says whether it was refused. */
    void (*take_head)(struct http2_stream *stream, struct head *head, bool is_whole,
                      const struct field_reader *reader);

    /* Whether DATA or HEADERS that has yet to reach nghttp2 needs judge_frame(), which is then
     * called once nghttp2 has had all the frames before it. */
    bool (*doubts_frame)(struct http2_connection *connection, const nghttp2_frame_hd *frame);
    void (*judge_frame)(struct http2_connection *connection, const nghttp2_frame_hd *frame);

    /* Sees each RST_STREAM, of either end. */
    void (*note_reset)(struct http2_connection *connection, int32_t id, bool is_ours);

    /* Gives the peer's address for the log, and may use `room` for it. */
    const char *(*address)(struct http2_connection *connection, char room[IP_TEXT_MAX]);

    /* Sees each SETTINGS, PING, WINDOW_UPDATE and GOAWAY that the peer sends. */
    void (*take_control)(struct http2_connection *connection, const nghttp2_frame *frame);

    /* nghttp2 has closed a stream. Sets its fault if that came too soon. */
    void (*note_closed)(struct http2_stream *stream, uint32_t error_code);

    enum block_kind head_kind; /* that the peer sends */
    enum fault malformed;      /* of a stream on which the peer broke the protocol */
    uint32_t cut_code;         /* for a stream that is cut short */
};

struct http2_connection {
    const struct http2_side *side;
    struct io_context *io;
    struct open_connection open;
    struct task task;
    struct transport *transport; /* these two are NULL */
    nghttp2_session *session;    /* until it is started */

    struct intake intake;

    struct list streams;
    uint32_t stream_count;

    struct http2_stream *arriving; /* whose fields are in `reader`; blocks never interleave */
    struct field_reader reader;

    struct timer idle;
    struct timer stall_timer; /* runs while the transport is full */
    struct stall stall;
    uint32_t stall_ms; /* timeouts.body, as it was for the stream that left last */
    uint64_t heard_ms; /* when the peer last sent anything */

    uint32_t unsent_acks;
    int32_t closed_id;  /* a stream that is owed RST_STREAM(STREAM_CLOSED), or 0 */
    bool is_paused;     /* nghttp2 was stopped with more to send */
    bool is_broken;     /* nghttp2 has failed, and may only be deleted */
    enum ending ending; /* once it is set, the task is to close the connection */
};

void http2_connection_init(struct http2_connection *connection, const struct http2_side *side,
                           struct io_context *io);

/* Takes `transport`, also on failure, and queues our preface. Returns 0 or -ENOMEM. */
int http2_connection_start(struct http2_connection *connection, struct transport *transport);

/* Handles the input that has come. Gives TRANSPORT_WAIT, TRANSPORT_END or TRANSPORT_FAILED. */
enum transport_result http2_connection_receive(struct http2_connection *connection);

/* Writes the frames that the transport has room for. Returns whether the connection is to live on.
 */
bool http2_connection_send(struct http2_connection *connection);

/* The same from a stream's exchange, which must also wake the connection. May close streams. */
void http2_connection_write(struct http2_connection *connection);

/* Whether nothing has failed and nobody has ended it, though nghttp2 may have finished. */
static inline bool http2_connection_is_sound(const struct http2_connection *connection)
{
    return connection->session && !connection->ending && !connection->transport->error;
}

/* Bytes so far, on the scale of transport_delivered(). */
static inline uint64_t http2_connection_written(const struct http2_connection *connection)
{
    return connection->transport->sent + transport_queued(connection->transport);
}

/* Calls idle_expired() after `timeout_ms` with no stream. Counts from the first such call. */
void http2_connection_watch_idle(struct http2_connection *connection, uint32_t timeout_ms);

/* Has the task close it, and take no more input. Safe anywhere. */
void http2_connection_end(struct http2_connection *connection, enum ending ending);

/* The same, with more words for the log. */
void http2_connection_end_with(struct http2_connection *connection, enum ending ending,
                               const char *detail);

/* Says goodbye, gives up the transport, and fails the streams that are left. */
void http2_connection_deinit(struct http2_connection *connection, enum fault fault,
                             const char *detail);

/* Until its last deadline, also if it has been stopped since. */
static inline uint64_t timer_left_ms(const struct loop *loop, const struct timer *timer)
{
    uint64_t now_ms = loop_now_ms(loop);

    return timer->deadline_ms > now_ms ? timer->deadline_ms - now_ms : 0;
}

static inline void http2_connection_wake(struct http2_connection *connection)
{
    task_schedule(&connection->io->loop, &connection->task);
}

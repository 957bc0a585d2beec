/* Input is always read, whatever the streams do with it: their windows bound what they hold, so no
 * stream can block another. Only a peer that makes us answer and does not read is paused. */
#include "lb/http2/connection.h"

#include <arpa/inet.h>
#include <errno.h>

#include "lb/http2/frames.h"
#include "lb/http2/memory.h"
#include "lb/http2/stream.h"

#define CONNECTION_WINDOW (1 << 30) /* it is the streams' windows that bound memory */
#define QUEUED_FRAMES_MAX 512       /* behind a full transport */
#define SENT_FIELDS_MAX (8 << 20)   /* heads were limited on their way in */
#define SMALL_FRAME_SIZE 4096       /* a head of the largest size may come in frames this small */
#define READS_PER_POLL_MAX 8
#define SPARE_CONTINUATIONS 16
#define GLITCH_BURST 10000
#define GLITCHES_PER_SECOND 1000

void http2_connection_end_with(struct http2_connection *connection, enum ending ending,
                               const char *detail)
{
    char room[IP_TEXT_MAX];

    if (connection->ending)
        return;
    connection->ending = ending;
    if (ending != ENDING_IDLE)
        ending_log(ending, connection->side->accept ? "client" : "upstream",
                   connection->side->address(connection, room), detail,
                   loop_now_ms(&connection->io->loop));
    http2_connection_wake(connection);
}

void http2_connection_end(struct http2_connection *connection, enum ending ending)
{
    http2_connection_end_with(connection, ending, "");
}

/* Pools may differ, and the connection must last for its most patient stream. */
static uint32_t longest_stall_ms(const struct http2_connection *connection)
{
    uint32_t longest_ms = connection->stream_count ? 0 : connection->stall_ms;

    list_for_each (link, &connection->streams)
        longest_ms =
            MAX(longest_ms, http2_stream_stall_ms(container_of(link, struct http2_stream, link)));
    return longest_ms;
}

static void check_stall(struct timer *timer)
{
    struct http2_connection *connection = container_of(timer, struct http2_connection, stall_timer);
    struct loop *loop = &connection->io->loop;
    uint32_t timeout_ms = longest_stall_ms(connection);

    if (stall_check(&connection->stall, transport_delivered(connection->transport),
                    loop_now_ms(loop), timeout_ms))
        http2_connection_end(connection, ENDING_STALLED);
    else
        timer_start(loop, timer, stall_poll_ms(timeout_ms));
}

void http2_connection_init(struct http2_connection *connection, const struct http2_side *side,
                           struct io_context *io)
{
    *connection =
        (struct http2_connection){.side = side, .io = io, .stall_ms = io->limits.timeouts.body_ms};
    list_init(&connection->open.link);
    list_init(&connection->streams);
    task_init(&connection->task, side->run);
    timer_init(&connection->idle, side->idle_expired);
    timer_init(&connection->stall_timer, check_stall);
}

/* Weak, since only recent versions have it. */
__attribute__((weak)) void nghttp2_option_set_glitch_rate_limit(nghttp2_option *option,
                                                                uint64_t burst, uint64_t rate);

/* Recent versions of nghttp2 end a connection that brings too many useless frames. Some count the
 * rest of a cancelled answer among them, which is no fault of an upstream's. */
static void limit_glitches(nghttp2_option *options, bool is_client)
{
    if (nghttp2_option_set_glitch_rate_limit)
        nghttp2_option_set_glitch_rate_limit(options, is_client ? GLITCH_BURST : UINT32_MAX,
                                             is_client ? GLITCHES_PER_SECOND : UINT32_MAX);
}

static void set_options(nghttp2_option *options, bool is_client)
{
    nghttp2_option_set_no_auto_window_update(options, 1);
    nghttp2_option_set_no_closed_streams(options, 1);
    nghttp2_option_set_max_send_header_block_length(options, SENT_FIELDS_MAX);
    nghttp2_option_set_no_http_messaging(options, 1); /* see fields.h */
    /* We keep these limits ourselves, so that each ends in a GOAWAY and names its cause. */
    nghttp2_option_set_max_continuations(options, UINT32_MAX);
    nghttp2_option_set_max_outbound_ack(options, UINT32_MAX);
    nghttp2_option_set_stream_reset_rate_limit(options, UINT32_MAX, UINT32_MAX);
    limit_glitches(options, is_client);
}

static int open_session(struct http2_connection *connection)
{
    nghttp2_mem allocator = http2_allocator();
    nghttp2_session_callbacks *callbacks = NULL;
    nghttp2_option *options = NULL;
    nghttp2_session *session;
    int result = NGHTTP2_ERR_NOMEM;

    if (nghttp2_session_callbacks_new(&callbacks) == 0 && nghttp2_option_new(&options) == 0) {
        http2_set_callbacks(callbacks);
        set_options(options, connection->side->accept != NULL);
        if (connection->side->accept)
            result =
                nghttp2_session_server_new3(&session, callbacks, connection, options, &allocator);
        else
            result =
                nghttp2_session_client_new3(&session, callbacks, connection, options, &allocator);
    }
    if (result == 0)
        connection->session = session;
    nghttp2_session_callbacks_del(callbacks);
    nghttp2_option_del(options);
    return result;
}

int http2_connection_start(struct http2_connection *connection, struct transport *transport)
{
    const struct limits *limits = &connection->io->limits;
    nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, limits->http2_streams},
        {NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE, limits->head_size},
    };

    if (connection->side->accept)
        connection->intake.payload_left = NGHTTP2_CLIENT_MAGIC_LEN;
    else
        settings[0] = (nghttp2_settings_entry){NGHTTP2_SETTINGS_ENABLE_PUSH, 0};
    connection->intake.block_frames_max =
        1 + limits->head_size / SMALL_FRAME_SIZE + SPARE_CONTINUATIONS;
    connection->transport = transport;
    transport->owner = &connection->task;
    if (open_session(connection) < 0 ||
        nghttp2_submit_settings(connection->session, NGHTTP2_FLAG_NONE, settings,
                                ARRAY_LENGTH(settings)) < 0 ||
        nghttp2_session_set_local_window_size(connection->session, NGHTTP2_FLAG_NONE, 0,
                                              CONNECTION_WINDOW) < 0)
        return -ENOMEM;
    return 0;
}

/* After a fatal error nghttp2 allows nothing but this. */
static void drop_session(struct http2_connection *connection)
{
    nghttp2_session_del(connection->session);
    connection->session = NULL;
}

static bool take_input(struct http2_connection *connection)
{
    struct span input = transport_input(connection->transport);

    if (input.len == 0)
        return true;
    connection->heard_ms = loop_now_ms(&connection->io->loop);
    transport_consume(connection->transport, input.len);
    if (intake_feed(connection, input))
        return true;
    drop_session(connection);
    return false;
}

static bool is_backed_up(struct http2_connection *connection)
{
    return nghttp2_session_get_outbound_queue_size(connection->session) > QUEUED_FRAMES_MAX &&
           transport_is_full(connection->transport);
}

/* A peer interleaves the frames of its streams. With a read for each stream, each has enough for a
 * large write when its exchange runs. */
enum transport_result http2_connection_receive(struct http2_connection *connection)
{
    enum transport_result result = connection->is_broken ? TRANSPORT_FAILED : TRANSPORT_READY;

    for (unsigned reads = 0; result == TRANSPORT_READY; reads++) {
        if (connection->ending || is_backed_up(connection))
            return TRANSPORT_WAIT;
        if (reads > 0 && reads < MIN(connection->stream_count, READS_PER_POLL_MAX))
            transport_read_on(connection->transport);
        result = transport_fill(connection->transport);
        if (!take_input(connection))
            return TRANSPORT_FAILED;
    }
    return result;
}

/* Newer versions of nghttp2 will not reset a stream that they have forgotten. Only to be called
 * when nghttp2 has nothing more to send, and so is between frames. */
static void write_stream_closed(struct http2_connection *connection)
{
    uint8_t frame[FRAME_HEADER_SIZE + 4] = {0, 0, 4, NGHTTP2_RST_STREAM};
    uint32_t words[] = {htonl((uint32_t)connection->closed_id), htonl(NGHTTP2_STREAM_CLOSED)};

    memcpy(frame + sizeof(frame) - sizeof(words), words, sizeof(words));
    transport_write(connection->transport, (struct span){(const char *)frame, sizeof(frame)});
    connection->closed_id = 0;
}

/* The session lasts until the connection's task runs. Exchanges that run first must not use it. */
static void note_broken(struct http2_connection *connection)
{
    connection->is_broken = true;
    http2_connection_end(connection, ENDING_OUT_OF_MEMORY);
    list_for_each (link, &connection->streams) {
        struct http2_stream *stream = container_of(link, struct http2_stream, link);

        stream->is_reset = true;
        http2_stream_fail(stream, FAULT_OVERLOADED, "out of memory");
    }
}

/* Returns whether nghttp2 may have more to send. */
static bool write_frame(struct http2_connection *connection)
{
    const uint8_t *bytes;

    connection->is_paused = false;
    ssize_t count = nghttp2_session_mem_send(connection->session, &bytes);
    if (count > 0)
        transport_write(connection->transport, (struct span){(const char *)bytes, (size_t)count});
    else if (count < 0)
        note_broken(connection);
    else if (connection->closed_id)
        write_stream_closed(connection);
    return count > 0 || (count == 0 && connection->is_paused);
}

/* Returns whether the transport filled up first. */
static bool write_frames(struct http2_connection *connection)
{
    if (!connection->session || connection->is_broken)
        return false;
    while (!transport_is_full(connection->transport))
        if (!write_frame(connection))
            return false;
    return true;
}

void http2_connection_write(struct http2_connection *connection)
{
    if (!connection->ending)
        write_frames(connection);
}

bool http2_connection_send(struct http2_connection *connection)
{
    if (!write_frames(connection)) {
        timer_stop(&connection->stall_timer);
    } else if (list_is_empty(&connection->stall_timer.link)) {
        connection->stall.count = UINT64_MAX; /* the first check sets it going */
        timer_start(&connection->io->loop, &connection->stall_timer, 0);
    }
    return http2_connection_is_sound(connection) &&
           (nghttp2_session_want_read(connection->session) ||
            nghttp2_session_want_write(connection->session));
}

void http2_connection_watch_idle(struct http2_connection *connection, uint32_t timeout_ms)
{
    if (connection->stream_count == 0 && list_is_empty(&connection->idle.link))
        timer_start(&connection->io->loop, &connection->idle, timeout_ms);
}

/* The GOAWAY goes even behind a full transport. Only frames that were queued come before it. */
static void say_goodbye(struct http2_connection *connection)
{
    write_frames(connection);
    if (connection->session && !connection->is_broken &&
        connection->transport->output_state == OUTPUT_OPEN &&
        nghttp2_session_terminate_session(connection->session, ending_code(connection->ending)) ==
            0)
        while (write_frame(connection))
            continue;
    if (connection->ending == ENDING_STALLED || connection->ending == ENDING_PING_TIMEOUT)
        transport_reset(connection->transport);
    else
        transport_close(connection->transport, longest_stall_ms(connection));
}

void http2_connection_deinit(struct http2_connection *connection, enum fault fault,
                             const char *detail)
{
    if (connection->transport)
        say_goodbye(connection);
    list_for_each (link, &connection->streams) {
        struct http2_stream *stream = container_of(link, struct http2_stream, link);

        channel_fail(&stream->channel, fault, detail);
        http2_stream_close(stream);
    }
    drop_session(connection);
    field_reader_deinit(&connection->reader);
    timer_stop(&connection->idle);
    timer_stop(&connection->stall_timer);
    task_cancel(&connection->task);
}

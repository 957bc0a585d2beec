/* A transport's output. Each send costs far more than a copy within the cache, so small writes and
 * TLS records are gathered into batches. Large plain writes go to the kernel from where they lie,
 * and only what it refuses is copied. */
#include "lb/net/transport_private.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <sys/param.h>

#include "lb/net/tcp.h"
#include "lb/tls/tls.h"

#define GATHERED_WRITE_MAX 16384 /* an HTTP/2 frame: more of them follow at once */
#define BATCH_DOUBLINGS_MAX 2
#define WINDOW_CHECK_MS (TCP_SILENCE_MAX_MS / 3)

size_t transport_queued(const struct transport *transport)
{
    return buffer_length(&transport->output) +
           (transport->tls ? buffer_length(&transport->staged) : 0) +
           (transport->pipe ? transport->pipe->length : 0);
}

static void drop_pipe(struct transport *transport)
{
    if (transport->pipe)
        pipe_give_back(&transport->loop->pipes, transport->pipe);
    transport->pipe = NULL;
}

void transport_fail(struct transport *transport, int error)
{
    if (!transport->error)
        transport->error = error;
    buffer_deinit(&transport->output);
    buffer_deinit(&transport->staged);
    drop_pipe(transport);
    task_schedule(transport->loop, transport->owner);
}

void transport_break(struct transport *transport, int error)
{
    transport->input_state = INPUT_BROKEN;
    transport_fail(transport, error);
}

/* The kernel's limit on silence also ends a peer that is there but keeps its window closed. How
 * long a reader may pause is for our timeouts to say, so the limit is off while one does. */
void transport_check_window(struct timer *timer)
{
    struct transport *transport = container_of(timer, struct transport, window_check);
    enum tcp_backlog backlog = tcp_backlog_of(transport->watch.fd);

    if (transport->is_spared != (backlog == BACKLOG_REFUSED)) {
        transport->is_spared = backlog == BACKLOG_REFUSED;
        tcp_limit_silence(transport->watch.fd, !transport->is_spared);
    }
    if (backlog != BACKLOG_NONE)
        timer_start(transport->loop, timer, WINDOW_CHECK_MS);
}

/* Takes the outcome of a call that offered the kernel `offered` bytes, and returns what it took. */
static size_t note_sent(struct transport *transport, ssize_t count, size_t offered)
{
    if (count < 0 && errno != EAGAIN && errno != EINTR) {
        if (errno == ENOMEM || errno == ENOBUFS)
            transport_break(transport, ENOMEM);
        else
            transport_fail(transport, errno);
        return 0;
    }
    size_t taken = count > 0 ? (size_t)count : 0;
    transport->sent += taken;
    if (list_is_empty(&transport->window_check.link))
        timer_start(transport->loop, &transport->window_check, WINDOW_CHECK_MS);
    if (taken < offered) {
        int result = watch_await(&transport->watch, &transport->loop->uv, UV_WRITABLE);

        transport->watch.is_writable = false;
        transport->batch_doublings -= transport->batch_doublings > 0;
        if (result < 0) {
            transport_break(transport, -result);
            return 0;
        }
    }
    return taken;
}

/* Sends the queue and then `extra`, and returns what is left of `extra`. */
static struct span send_with(struct transport *transport, struct span extra)
{
    struct span queued = buffer_content(&transport->output);
    struct iovec parts[] = {{(char *)queued.ptr, queued.len}, {(char *)extra.ptr, extra.len}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    bool more_follows =
        transport->pipe || transport->output_state == OUTPUT_ENDING; /* a body, or the FIN */
    int flags = MSG_NOSIGNAL | (more_follows ? MSG_MORE : 0);
    ssize_t count = extra.len ? sendmsg(transport->watch.fd, &message, flags)
                              : send(transport->watch.fd, queued.ptr, queued.len, flags);
    size_t taken = note_sent(transport, count, queued.len + extra.len);
    size_t from_queue = taken < queued.len ? taken : queued.len;

    buffer_consume(&transport->output, from_queue);
    return span_after(extra, taken - from_queue);
}

static void send_pipe(struct transport *transport)
{
    struct pipe *pipe = transport->pipe;
    ssize_t count = splice(pipe->read_fd, NULL, transport->watch.fd, NULL, pipe->length,
                           SPLICE_F_MOVE | SPLICE_F_NONBLOCK);
    size_t taken = note_sent(transport, count, pipe->length);

    if (transport->pipe && (pipe->length -= taken) == 0)
        drop_pipe(transport);
}

/* A batch doubles each time that the kernel takes it whole, and halves when the kernel refuses
 * some. So a fast reader gets large writes, and little is ever queued before a slow one. */
static size_t batch_bytes(const struct transport *transport)
{
    return (size_t)TRANSPORT_FULL_BYTES << transport->batch_doublings;
}

/* Once a body flows, the queue gets room for a whole batch, so that it never moves as it grows. A
 * batch with no room for `size` more bytes leaves at once. */
static void make_room(struct transport *transport, size_t size)
{
    struct buffer *output = &transport->output;
    size_t length = buffer_length(output);

    if (!transport->watch.is_writable || length + size < TLS_RECORD_BYTES)
        return;
    if (length && length + size > batch_bytes(transport)) {
        send_with(transport, SPAN(""));
        if (!transport->watch.is_writable || transport->error)
            return;
        transport->batch_doublings += transport->batch_doublings < BATCH_DOUBLINGS_MAX;
    }
    (void)buffer_reserve(output, batch_bytes(transport) - buffer_length(output));
}

static void encrypt(struct transport *transport, struct span record)
{
    make_room(transport, record.len + TLS_RECORD_OVERHEAD_MAX);
    int result = transport->error ? 0 : tls_encrypt(transport->tls, record, &transport->output);

    if (result < 0)
        transport_break(transport, -result);
}

/* The buffer is taken out first, since a failure frees whatever the transport holds. */
static void encrypt_staged(struct transport *transport)
{
    struct buffer staged = transport->staged;

    transport->staged = (struct buffer){0};
    if (buffer_length(&staged))
        encrypt(transport, buffer_content(&staged));
    buffer_deinit(&staged);
}

static bool is_full(const struct transport *transport)
{
    return transport->pipe ||
           (!transport->watch.is_writable && transport_queued(transport) >= TRANSPORT_FULL_BYTES);
}

void transport_flush(struct transport *transport)
{
    if (transport->tls)
        encrypt_staged(transport);
    if (transport->watch.is_writable && buffer_length(&transport->output))
        send_with(transport, SPAN(""));
    if (transport->watch.is_writable && transport->pipe)
        send_pipe(transport);

    if (transport_queued(transport) == 0) {
        buffer_deinit(&transport->output);
        if (transport->output_state == OUTPUT_ENDING) {
            /* Where close() follows at once, it sends the FIN. */
            if (!transport->peer_is_quiet)
                shutdown(transport->watch.fd, SHUT_WR);
            transport->output_state = OUTPUT_SHUT;
            task_schedule(transport->loop, transport->owner);
        }
    } else {
        buffer_shrink(&transport->output);
    }
    if (transport->is_awaited && !is_full(transport)) {
        transport->is_awaited = false;
        task_schedule(transport->loop, transport->owner);
    }
}

static struct buffer *queue_of(struct transport *transport)
{
    return transport->tls ? &transport->staged : &transport->output;
}

char *transport_reserve(struct transport *transport, size_t size)
{
    size_t staged = buffer_length(&transport->staged);

    if (!transport->tls)
        make_room(transport, size);
    else if (staged + size > TLS_RECORD_BYTES)
        encrypt_staged(transport);
    if (transport->error)
        return NULL;
    if (transport->tls && !transport->staged.data)
        size = MAX(size, TLS_RECORD_BYTES);
    char *room = buffer_reserve(queue_of(transport), size);
    if (!room)
        transport_break(transport, ENOMEM);
    return room;
}

void transport_commit(struct transport *transport, size_t count)
{
    buffer_commit(queue_of(transport), count);
    task_schedule(transport->loop, &transport->flush);
}

static void copy(struct transport *transport, struct span bytes)
{
    char *room = bytes.len ? transport_reserve(transport, bytes.len) : NULL;

    if (room)
        transport_commit(transport, (size_t)(span_put(room, bytes) - room));
}

/* Only the last record of a round is short. */
static void write_encrypted(struct transport *transport, struct span bytes)
{
    while (bytes.len && !transport->error) {
        size_t room = TLS_RECORD_BYTES - buffer_length(&transport->staged) % TLS_RECORD_BYTES;
        struct span piece = {bytes.ptr, MIN(bytes.len, room)};

        if (piece.len == TLS_RECORD_BYTES) {
            encrypt_staged(transport);
            encrypt(transport, piece);
        } else {
            copy(transport, piece);
        }
        bytes = span_after(bytes, piece.len);
    }
    task_schedule(transport->loop, &transport->flush);
}

void transport_write(struct transport *transport, struct span bytes)
{
    if (transport->error)
        return;
    if (transport->tls)
        write_encrypted(transport, bytes);
    else if (bytes.len > GATHERED_WRITE_MAX && transport->watch.is_writable)
        copy(transport, send_with(transport, bytes));
    else
        copy(transport, bytes);
    task_schedule(transport->loop, &transport->flush);
}

void transport_hurry(struct transport *transport)
{
    if (buffer_length(&transport->output) >= TLS_RECORD_BYTES)
        task_schedule_first(transport->loop, &transport->flush);
}

bool transport_is_full(struct transport *transport)
{
    if (!is_full(transport))
        return false;
    transport->is_awaited = true;
    return true;
}

uint64_t transport_delivered(const struct transport *transport)
{
    int unacknowledged = 0;

    ioctl(transport->watch.fd, SIOCOUTQ, &unacknowledged);
    return transport->sent - (uint64_t)unacknowledged;
}

size_t transport_splice(struct transport *from, struct transport *to, uint64_t limit)
{
    if (from->tls || to->tls || to->error || to->pipe || !from->watch.is_readable ||
        transport_input(from).len)
        return 0;
    to->pipe = pipe_take(&to->loop->pipes);
    if (!to->pipe)
        return 0;

    ssize_t count =
        splice(from->watch.fd, NULL, to->pipe->write_fd, NULL,
               limit < PIPE_BYTES ? limit : PIPE_BYTES, SPLICE_F_MOVE | SPLICE_F_NONBLOCK);
    if (count <= 0) {
        drop_pipe(to);
        return 0;
    }
    /* At the limit, the socket may hold more. */
    from->watch.is_readable = from->watch.has_hung_up || (uint64_t)count == limit;
    from->reads_much = false;
    to->pipe->length = (size_t)count;
    transport_flush(to);
    return (size_t)count;
}

void transport_shut(struct transport *transport)
{
    if (transport->output_state != OUTPUT_OPEN)
        return;
    if (transport->tls && !transport->is_handshaking) {
        encrypt_staged(transport);
        if (!transport->error)
            tls_close_notify(transport->tls, &transport->output);
    }
    transport->output_state = OUTPUT_ENDING;
    task_schedule(transport->loop, &transport->flush);
}

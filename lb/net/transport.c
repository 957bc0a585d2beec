/* A transport's birth and its input. A poll allows one read, or two if the first fills its room,
 * which keeps connections fair to each other; only transport_read_on() allows more. The loop has
 * one large read buffer: it passes to whichever transport reads next, and what the last one left
 * unconsumed moves to a block that just fits. */
#include "lb/net/transport_private.h"

#include <errno.h>
#include <unistd.h>

#include "lb/base/block.h"
#include "lb/net/tcp.h"
#include "lb/tls/tls.h"

#define SMALL_READ_BYTES 65536
#define LARGE_READ_BYTES 131072

static void run_flush(struct task *task)
{
    transport_flush(container_of(task, struct transport, flush));
}

static void on_ready(struct watch *watch, int error)
{
    struct transport *transport = container_of(watch, struct transport, watch);

    if (error) {
        transport_fail(transport, error);
    } else if (watch->is_writable && transport->output_state == OUTPUT_CONNECTING) {
        tcp_configure_outgoing(watch->fd);
        transport->output_state = OUTPUT_OPEN;
        task_schedule(transport->loop, transport->owner);
    }
    if (watch->is_readable)
        task_schedule(transport->loop, transport->owner);
    if (watch->is_writable && transport_queued(transport))
        task_schedule(transport->loop, &transport->flush);
    loop_note_event(transport->loop, watch->fd);
}

struct transport *transport_new(struct loop *loop, int fd, struct task *owner)
{
    struct transport *transport = block_alloc(sizeof(*transport));

    if (!transport) {
        close(fd);
        return NULL;
    }
    *transport = (struct transport){.loop = loop, .owner = owner, .output_state = OUTPUT_OPEN};
    task_init(&transport->flush, run_flush);
    timer_init(&transport->window_check, transport_check_window);
    watch_init(&transport->watch, fd, on_ready);
    return transport;
}

int transport_connect(struct transport **out, struct loop *loop,
                      const struct socket_address *address, struct task *owner)
{
    int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return -errno;
    struct transport *transport = transport_new(loop, fd, owner);
    if (!transport)
        return -ENOMEM;

    transport->output_state = OUTPUT_CONNECTING;
    transport->watch.is_readable = transport->watch.is_writable = false;
    int result = connect(fd, &address->any, address->length) < 0 && errno != EINPROGRESS
                     ? -errno
                     : watch_await(&transport->watch, &loop->uv, UV_READABLE | UV_WRITABLE);
    if (result < 0) {
        transport_abort(transport);
        return result;
    }
    *out = transport;
    return 0;
}

static void decrypt(struct transport *transport, struct span received)
{
    enum tls_status status =
        tls_decrypt(transport->tls, received, &transport->input, &transport->output);

    if (status == TLS_FAILED) {
        transport_flush(transport); /* the alert tells the peer why */
        transport_break(transport, EPROTO);
        return;
    }
    if (status == TLS_CLOSED)
        transport->input_state = INPUT_ENDED;
    transport->is_handshaking = status == TLS_HANDSHAKING;
    if (buffer_length(&transport->output))
        task_schedule(transport->loop, &transport->flush);
}

void transport_start_tls(struct transport *transport, struct tls_session *session)
{
    struct buffer received = transport->input;

    transport->input = (struct buffer){0};
    transport->tls = session;
    transport->is_handshaking = true;
    decrypt(transport, buffer_content(&received));
    buffer_deinit(&received);
}

void transport_leave_failed_tls(struct transport *transport)
{
    if (!transport->tls || transport->error != EPROTO)
        return;
    tls_session_free(transport->tls);
    transport->tls = NULL;
    transport->is_handshaking = false;
    transport->error = 0;
    transport->input_state = INPUT_OPEN;
}

/* Returns how many bytes came, and notes an end or a failure. `room` is NULL if memory was out. */
static size_t receive(struct transport *transport, char *room, size_t size)
{
    if (!room) {
        transport_break(transport, ENOMEM);
        return 0;
    }
    ssize_t count = recv(transport->watch.fd, room, size, 0);
    transport->watch.is_readable = transport->watch.has_hung_up;
    if (count > 0)
        return (size_t)count;

    /* EPIPE is what a reset leaves behind when the peer had ended its output properly before. */
    if (count == 0 && (!transport->error || transport->error == EPIPE))
        transport->input_state = INPUT_ENDED;
    else if (count == 0 || transport->watch.has_hung_up || (errno != EAGAIN && errno != EINTR))
        transport_break(transport, count == 0 ? transport->error : errno);
    return 0;
}

/* Most answers fit into a large read. Reads are small once the owner has let input wait, since it
 * may have to queue what it gets. */
static size_t read_size(const struct transport *transport)
{
    return transport->watch.events & UV_READABLE ? LARGE_READ_BYTES : SMALL_READ_BYTES;
}

static void note_read(struct transport *transport, bool has_filled_room)
{
    transport->watch.is_readable |= has_filled_room && !transport->reads_much;
    transport->reads_much = has_filled_room;
}

static void read_plain(struct transport *transport)
{
    size_t wanted = read_size(transport), length = buffer_length(&transport->input);
    size_t size = length < wanted / 2 ? wanted - length : wanted;
    size_t count = receive(transport, buffer_reserve(&transport->input, size), size);

    buffer_commit(&transport->input, count);
    note_read(transport, count == size);
}

static void read_encrypted(struct transport *transport)
{
    size_t size = read_size(transport);
    char *room = block_alloc(size);
    size_t count = receive(transport, room, size);

    note_read(transport, count == size);
    if (count)
        decrypt(transport, (struct span){room, count});
    block_free(room, size);
}

static void take_read_buffer(struct transport *transport)
{
    struct transport *last = transport->loop->last_reader;

    if (last && last != transport)
        buffer_shrink(&last->input);
    transport->loop->last_reader = transport;
}

void transport_watch(struct transport *transport)
{
    int result = watch_await(&transport->watch, &transport->loop->uv, UV_READABLE);

    if (result < 0)
        transport_break(transport, -result);
}

enum transport_result transport_fill(struct transport *transport)
{
    size_t before = buffer_length(&transport->input);

    while (transport->input_state == INPUT_OPEN && transport->watch.is_readable) {
        take_read_buffer(transport);
        if (transport->tls)
            read_encrypted(transport);
        else
            read_plain(transport);
        if (buffer_length(&transport->input) > before)
            return TRANSPORT_READY;
    }
    if (transport->loop->last_reader != transport)
        buffer_shrink(&transport->input);
    if (transport->input_state == INPUT_OPEN)
        transport_watch(transport);

    if (transport->input_state == INPUT_OPEN)
        return TRANSPORT_WAIT;
    return transport->input_state == INPUT_ENDED ? TRANSPORT_END : TRANSPORT_FAILED;
}

enum transport_result transport_establish(struct transport *transport)
{
    if (transport->is_handshaking)
        (void)transport_fill(transport);
    if (transport->error || (transport->is_handshaking && transport->input_state != INPUT_OPEN))
        return TRANSPORT_FAILED;
    return transport->is_handshaking || transport->output_state == OUTPUT_CONNECTING
               ? TRANSPORT_WAIT
               : TRANSPORT_READY;
}

bool transport_is_silent(struct transport *transport, bool ask_kernel)
{
    /* The last poll says nothing of what a full read left behind, or of an unwatched socket. */
    transport->watch.is_readable |=
        ask_kernel || transport->reads_much || !(transport->watch.events & UV_READABLE);
    return !transport->error && transport_input(transport).len == 0 &&
           transport_fill(transport) == TRANSPORT_WAIT;
}

bool transport_is_at_end(const struct transport *transport)
{
    char byte;

    return transport_input(transport).len == 0 &&
           (transport->input_state == INPUT_ENDED ||
            recv(transport->watch.fd, &byte, 1, MSG_PEEK) == 0);
}

bool transport_lacks_close_notify(const struct transport *transport)
{
    return transport->tls && !tls_is_closed(transport->tls);
}

const char *transport_failure(const struct transport *transport)
{
    if (transport->tls && transport->error == EPROTO)
        return tls_failure(transport->tls);
    return transport->error ? uv_strerror(-transport->error) : NULL;
}

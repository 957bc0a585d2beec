/* A client's connection to loopback, plain or TLS, and the event loop. One version, cipher and
 * group are offered, so that every server does the same cryptography. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "load.h"

enum {
    SILENCE_MAX_MS = 30000,
    EVENTS_MAX = 64,
    READ_BYTES = 256 * 1024,
    WOULD_BLOCK = -1
};

static int epoll_fd;
static SSL_CTX *context;

static _Noreturn void fail_tls(const char *what)
{
    ERR_print_errors_fp(stderr);
    err(1, "TLS: %s", what);
}

static int keep_ticket(SSL *tls, SSL_SESSION *ticket)
{
    struct client *client = SSL_get_app_data(tls);

    tally.tickets++;
    SSL_SESSION_free(client->ticket);
    client->ticket = ticket;
    return 1;
}

void clients_init(void)
{
    const char *alpn = plan.protocol->alpn;

    epoll_fd = epoll_create1(0);
    if (epoll_fd < 0)
        err(1, "epoll_create1");
    if (!plan.uses_tls)
        return;
    context = SSL_CTX_new(TLS_client_method());
    if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") ||
        !SSL_CTX_set1_groups_list(context, "X25519") ||
        SSL_CTX_set_alpn_protos(context, (const unsigned char *)alpn, strlen(alpn)) != 0)
        fail_tls("setting up");
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_default_read_buffer_len(context, 96 * 1024);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT | SSL_SESS_CACHE_NO_INTERNAL);
    SSL_CTX_sess_set_new_cb(context, keep_ticket);
}

static void watch(struct client *client, int operation, bool awaits_room)
{
    struct epoll_event event = {.events = EPOLLIN | (awaits_room ? EPOLLOUT : 0),
                                .data.ptr = client};

    if (operation == EPOLL_CTL_MOD && awaits_room == client->awaits_room)
        return;
    client->awaits_room = awaits_room;
    if (epoll_ctl(epoll_fd, operation, client->fd, &event) < 0)
        err(1, "epoll_ctl");
}

static void open_connection(struct client *client)
{
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons(plan.port),
                                  .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};

    client->fd = socket(AF_INET, SOCK_STREAM, 0);
    if (client->fd < 0 || connect(client->fd, (struct sockaddr *)&address, sizeof address) < 0 ||
        setsockopt(client->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) < 0 ||
        fcntl(client->fd, F_SETFL, O_NONBLOCK) < 0)
        err(1, "connecting");
    watch(client, EPOLL_CTL_ADD, false);
    if (!plan.uses_tls)
        return;
    client->tls = SSL_new(context);
    if (!client->tls || !SSL_set_fd(client->tls, client->fd) ||
        !SSL_set_tlsext_host_name(client->tls, "localhost") ||
        (plan.resumes && !SSL_set_session(client->tls, client->ticket)))
        fail_tls("connecting");
    SSL_set_app_data(client->tls, client);
    client->is_handshaking = true;
}

static void close_connection(struct client *client)
{
    if (!client->awaits_close)
        errx(1, "the server closed a connection");
    if (client->tls) /* or OpenSSL would spoil the ticket */
        SSL_set_shutdown(client->tls, SSL_SENT_SHUTDOWN | SSL_RECEIVED_SHUTDOWN);
    SSL_free(client->tls);
    close(client->fd);
    client->tls = NULL;
    client->fd = -1;
    client->awaits_close = false;
    exchange_end(client, client->exchanges);
}

/* These two turn the result of a call into a count, 0 at the end of the stream, or WOULD_BLOCK. */
static ssize_t tls_outcome(const struct client *client, int result, const char *what)
{
    switch (SSL_get_error(client->tls, result)) {
    case SSL_ERROR_NONE:
        return result;
    case SSL_ERROR_ZERO_RETURN:
        return 0;
    case SSL_ERROR_WANT_READ:
    case SSL_ERROR_WANT_WRITE:
        return WOULD_BLOCK;
    default:
        fail_tls(what);
    }
}

static ssize_t plain_outcome(ssize_t result, const char *what)
{
    if (result < 0 && errno != EAGAIN)
        err(1, "%s", what);
    return result;
}

static bool finish_handshake(struct client *client)
{
    ssize_t outcome = tls_outcome(client, SSL_connect(client->tls), "handshake");

    if (outcome == 0)
        errx(1, "the server closed a connection in its handshake");
    if (outcome == WOULD_BLOCK)
        return false;
    client->is_handshaking = false;
    tally.handshakes++;
    tally.resumed += SSL_session_reused(client->tls);
    return true;
}

static size_t send_some(struct client *client, const char *data, size_t size)
{
    ssize_t sent = client->tls ? tls_outcome(client, SSL_write(client->tls, data, size), "write")
                               : plain_outcome(send(client->fd, data, size, 0), "send");

    return sent > 0 ? sent : 0;
}

void client_write(struct client *client, const void *data, size_t size)
{
    if (client->output_bytes + size > client->output_capacity) {
        client->output_capacity = 2 * (client->output_bytes + size);
        client->output = resize(client->output, client->output_capacity);
    }
    memcpy(client->output + client->output_bytes, data, size);
    client->output_bytes += size;
}

void client_flush(struct client *client)
{
    if (client->fd < 0 || (client->is_handshaking && !finish_handshake(client)))
        return;
    for (;;) {
        if (!client->output_bytes && plan.protocol->produce)
            plan.protocol->produce(client);
        if (!client->output_bytes)
            break;
        client->output_sent += send_some(client, client->output + client->output_sent,
                                         client->output_bytes - client->output_sent);
        if (client->output_sent < client->output_bytes)
            break;
        client->output_sent = client->output_bytes = 0;
    }
    if (!client->output_bytes && client->tail_bytes) {
        size_t sent = send_some(client, client->tail, client->tail_bytes);

        client->tail += sent;
        client->tail_bytes -= sent;
    }
    watch(client, EPOLL_CTL_MOD, client->output_bytes || client->tail_bytes);
}

void client_begin(struct client *client, struct exchange *exchange)
{
    exchange_begin(exchange);
    if (client->fd < 0)
        open_connection(client);
    plan.protocol->send(client, exchange);
}

void client_fill(struct client *client)
{
    for (size_t i = 0; i < plan.streams; i++)
        if (!client->exchanges[i].request && turn_wants_more())
            client_begin(client, &client->exchanges[i]);
    client_flush(client);
}

static void receive(struct client *client)
{
    static char data[READ_BYTES];

    do {
        ssize_t size = client->tls
                           ? tls_outcome(client, SSL_read(client->tls, data, sizeof data), "read")
                           : plain_outcome(recv(client->fd, data, sizeof data, 0), "recv");

        if (size == 0)
            close_connection(client);
        if (size <= 0)
            return;
        plan.protocol->receive(client, data, size);
    } while (client->tls && SSL_has_pending(client->tls));
}

void clients_wait(void)
{
    struct epoll_event events[EVENTS_MAX];
    int count = epoll_wait(epoll_fd, events, EVENTS_MAX, SILENCE_MAX_MS);

    if (count == 0)
        errx(1, "%zu requests got no answer", tally.begun - tally.done);
    if (count < 0 && errno != EINTR)
        err(1, "epoll_wait");
    for (int i = 0; i < count; i++) {
        struct client *client = events[i].data.ptr;

        if (!client->is_handshaking && events[i].events != EPOLLOUT)
            receive(client);
        client_fill(client);
    }
}

/* OpenSSL reads from the caller's span and writes to the caller's buffer through a BIO that keeps
 * no bytes of its own. The thread's error queue is emptied after whatever may fill it, which spares
 * the usual clearing before every read and write. */
#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <pthread.h>
#include <stdlib.h>

#include "lb/base/address.h"
#include "lb/tls/context.h"
#include "lb/tls/identity.h"
#include "lb/tls/resumption.h"

struct tls_session {
    SSL *ssl;
    struct tls_context *context;
    struct resumption_user resumer; /* owns its name and one reference */
    struct span received;           /* these two are lent to the BIO */
    struct buffer *to_send;         /* for the length of one call */
    struct server_handshake handshake;
    struct tls_identity *identity; /* one reference, or NULL */
    const char *failure;
    enum tls_status status;
    bool needs_http2, has_offered_session;
};

static BIO_METHOD *queue_method;

static int queue_read(BIO *bio, char *room, size_t size, size_t *count)
{
    struct tls_session *session = BIO_get_data(bio);

    *count = size < session->received.len ? size : session->received.len;
    if (*count == 0) {
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(room, session->received.ptr, *count);
    session->received = span_after(session->received, *count);
    return 1;
}

static int queue_write(BIO *bio, const char *bytes, size_t size, size_t *count)
{
    struct tls_session *session = BIO_get_data(bio);

    BIO_clear_retry_flags(bio);
    *count = buffer_append(session->to_send, (struct span){bytes, size}) == 0 ? size : 0;
    return *count > 0;
}

static long queue_control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

static void make_queue_method(void)
{
    queue_method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "byte queues");
    if (!queue_method)
        return;
    BIO_meth_set_read_ex(queue_method, queue_read);
    BIO_meth_set_write_ex(queue_method, queue_write);
    BIO_meth_set_ctrl(queue_method, queue_control);
}

static struct tls_session *session_new(struct tls_context *context)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, make_queue_method);
    struct tls_session *session = calloc(1, sizeof(*session));
    SSL *ssl = SSL_new(context->openssl);
    BIO *bio = queue_method ? BIO_new(queue_method) : NULL;

    if (!session || !ssl || !bio) {
        free(session);
        SSL_free(ssl);
        BIO_free(bio);
        ERR_clear_error();
        return NULL;
    }
    BIO_set_data(bio, session);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl, bio, bio);
    session->ssl = ssl;
    session->context = tls_context_ref(context);
    session->status = TLS_HANDSHAKING;
    return session;
}

struct tls_session *tls_accept(struct tls_context *context)
{
    struct tls_session *session = session_new(context);

    if (!session)
        return NULL;
    SSL_set_accept_state(session->ssl);
    if (SSL_set_app_data(session->ssl, &session->handshake) &&
        client_trust_apply(context, session->ssl, &session->handshake.trust_id))
        return session;
    tls_session_free(session);
    ERR_clear_error();
    return NULL;
}

/* RFC 6066, 3: the name that is sent is never an address, and has no final dot. */
static bool expect_server(SSL *ssl, struct span server)
{
    char name[HOST_NAME_LENGTH_MAX + 1];

    if (server.len && server.ptr[server.len - 1] == '.')
        server.len--;
    /* OpenSSL would take a leading dot to mean any subdomain. */
    if (server.len == 0 || server.len > HOST_NAME_LENGTH_MAX || server.ptr[0] == '.')
        return SSL_get_verify_mode(ssl) == SSL_VERIFY_NONE;
    *span_put(name, server) = '\0';
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), name))
        return true;
    SSL_set_hostflags(ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    return SSL_set1_host(ssl, name) && SSL_set_tlsext_host_name(ssl, name);
}

static void fail(struct tls_session *session, const char *failure)
{
    session->status = TLS_FAILED;
    session->failure = failure;
}

static bool offer_own_certificate(struct tls_session *session)
{
    struct tls_context *context = session->context;

    pthread_rwlock_rdlock(&context->lock);
    bool is_offered = tls_certificate_offer(&context->entries[0].certificate, session->ssl);
    session->resumer.renewals = context->renewals;
    pthread_rwlock_unlock(&context->lock);
    return is_offered;
}

struct tls_session *tls_connect(struct tls_context *context, const char *server_name,
                                enum protocol protocol)
{
    struct span alpn = protocol == PROTOCOL_HTTP2 ? SPAN(ALPN_HTTP2) : SPAN(ALPN_HTTP1);
    struct tls_session *session = session_new(context);

    if (!session)
        return NULL;
    session->resumer.server_name = strdup(server_name ? server_name : "");
    if (!session->resumer.server_name) {
        tls_session_free(session);
        return NULL;
    }
    SSL_set_connect_state(session->ssl);
    session->needs_http2 = protocol == PROTOCOL_HTTP2;
    if (!expect_server(session->ssl, span_of(session->resumer.server_name)))
        fail(session, "there is no usable server name to verify");
    else if (SSL_set_alpn_protos(session->ssl, (const uint8_t *)alpn.ptr, (unsigned)alpn.len) ||
             (context->certificate_count && !offer_own_certificate(session)))
        fail(session, tls_take_error());
    ERR_clear_error();
    return session;
}

void tls_resume(struct tls_session *session, struct tls_resumption *resumption)
{
    session->resumer.resumption = tls_resumption_ref(resumption);
    session->has_offered_session = resumption_attach(&session->resumer, session->ssl);
    ERR_clear_error();
}

bool tls_has_offered_session(const struct tls_session *session)
{
    return session->has_offered_session;
}

void tls_session_free(struct tls_session *session)
{
    if (!session)
        return;
    /* OpenSSL would forget a session that ends without close_notify, as many do. */
    SSL_set_shutdown(session->ssl, SSL_SENT_SHUTDOWN);
    SSL_free(session->ssl);
    tls_identity_unref(session->identity);
    tls_resumption_unref(session->resumer.resumption);
    free(session->resumer.server_name);
    tls_context_unref(session->context);
    free(session);
}

/* Finds out why a call to OpenSSL gave `result`, which was no success. */
static void note_stop(struct tls_session *session, int result)
{
    int error = SSL_get_error(session->ssl, result);

    if (error == SSL_ERROR_WANT_READ)
        return;
    if (error == SSL_ERROR_ZERO_RETURN && session->status == TLS_OPEN)
        session->status = TLS_CLOSED;
    else if (error == SSL_ERROR_ZERO_RETURN)
        fail(session, "the peer closed the connection");
    else if (ERR_GET_REASON(ERR_peek_last_error()) == SSL_R_CERTIFICATE_VERIFY_FAILED)
        fail(session, X509_verify_cert_error_string(SSL_get_verify_result(session->ssl)));
    else if (ERR_GET_REASON(ERR_peek_error()) == SSL_R_WRONG_VERSION_NUMBER)
        fail(session, "the peer does not speak TLS");
    else
        fail(session, tls_take_error());
    ERR_clear_error();
}

static void identify_client(struct tls_session *session)
{
    const char *failure =
        identity_new(&session->identity, session->ssl, session->handshake.trust_id);

    if (failure)
        fail(session, failure);
    else
        session->status = TLS_OPEN;
}

static void shake_hands(struct tls_session *session)
{
    int result = SSL_do_handshake(session->ssl);

    if (result != 1)
        note_stop(session, result);
    else if (session->needs_http2 && tls_protocol(session) != PROTOCOL_HTTP2)
        fail(session, "the peer did not agree to HTTP/2");
    else if (session->handshake.is_challenge)
        session->status = TLS_CLOSED;
    else if (session->context->clients.ca_file)
        identify_client(session);
    else
        session->status = TLS_OPEN;
    ERR_clear_error();
}

/* Stops as soon as the input is used up, without the read that would only say so. */
static void read_records(struct tls_session *session, struct buffer *plain)
{
    size_t size = session->received.len;

    while (size) {
        char *room = buffer_reserve(plain, size);
        size_t count;

        if (!room) {
            fail(session, "out of memory");
            return;
        }
        if (!SSL_read_ex(session->ssl, room, size, &count)) {
            note_stop(session, 0);
            return;
        }
        buffer_commit(plain, count);
        /* A record that began in an earlier call may hold more than there was room for. */
        size = session->received.len + (count == size ? (size_t)SSL_pending(session->ssl) : 0);
    }
}

/* OpenSSL refuses each request to renegotiate with an alert, and reads on. Those alerts would pile
 * up without limit before a peer that does not read. Reading in TLS 1.2 writes nothing else. */
static void read_without_renegotiating(struct tls_session *session, struct buffer *plain)
{
    size_t queued = buffer_length(session->to_send);

    read_records(session, plain);
    if (buffer_length(session->to_send) > queued && session->status == TLS_OPEN &&
        SSL_version(session->ssl) == TLS1_2_VERSION)
        fail(session, "the peer asked to renegotiate");
}

enum tls_status tls_decrypt(struct tls_session *session, struct span received, struct buffer *plain,
                            struct buffer *to_send)
{
    session->received = received;
    session->to_send = to_send;
    if (session->status == TLS_HANDSHAKING)
        shake_hands(session);
    if (session->status == TLS_OPEN)
        read_without_renegotiating(session, plain);
    session->received.len = 0;
    return session->status;
}

int tls_encrypt(struct tls_session *session, struct span plain, struct buffer *to_send)
{
    size_t records = (plain.len + TLS_RECORD_BYTES - 1) / TLS_RECORD_BYTES, count;

    if (session->status != TLS_OPEN && session->status != TLS_CLOSED)
        return -EPROTO;
    if (plain.len == 0)
        return 0;
    if (!buffer_reserve(to_send, plain.len + records * TLS_RECORD_OVERHEAD_MAX))
        return -ENOMEM;
    session->to_send = to_send;
    if (SSL_write_ex(session->ssl, plain.ptr, plain.len, &count))
        return 0;
    fail(session, tls_take_error());
    return -EPROTO;
}

void tls_close_notify(struct tls_session *session, struct buffer *to_send)
{
    if (session->status != TLS_OPEN && session->status != TLS_CLOSED)
        return;
    session->to_send = to_send;
    if (SSL_shutdown(session->ssl) < 0)
        ERR_clear_error();
}

bool tls_is_closed(const struct tls_session *session)
{
    return session->status == TLS_CLOSED;
}

enum protocol tls_protocol(const struct tls_session *session)
{
    const unsigned char *name;
    unsigned length;

    SSL_get0_alpn_selected(session->ssl, &name, &length);
    return span_equal((struct span){(const char *)name, length}, SPAN("h2")) ? PROTOCOL_HTTP2
                                                                             : PROTOCOL_HTTP1;
}

const char *tls_failure(const struct tls_session *session)
{
    return session->failure;
}

bool tls_is_challenge(const struct tls_session *session)
{
    return session->handshake.is_challenge;
}

struct tls_identity *tls_session_identity(const struct tls_session *session)
{
    return session->identity;
}

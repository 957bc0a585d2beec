/* TLS on OpenSSL, as a filter between byte queues: it touches no socket. Contexts are built on
 * the control thread and counted atomically. Only tls_refresh() changes one. A session belongs to
 * one worker. */
#pragma once

#include "lb/base/buffer.h"
#include "lb/base/problem.h"
#include "lb/http/protocol.h"

#define TLS_RECORD_BYTES 16384     /* of plain text, at most */
#define TLS_RECORD_OVERHEAD_MAX 29 /* header, nonce and tag of AES-GCM in TLS 1.2 */

/* Either two files, or the names of a certificate that ACME obtains. */
struct tls_certificate_files {
    const char *certificate, *key;
    const char **acme_names;
    uint32_t acme_name_count;
};

struct upstream_tls_settings {
    const char *ca_file, *server_name, *certificate, *key;
    bool verify;
    bool follows_host; /* the name is each request's host, and `server_name` is NULL */
};

struct tls_context;
struct tls_identity;
struct tls_resumption;
struct tls_session;

enum tls_status {
    TLS_HANDSHAKING,
    TLS_OPEN,
    TLS_CLOSED, /* the peer sent close_notify; we may still send */
    TLS_FAILED,
};

/* The first certificate is the default. Each returns 0, or -errno with a problem naming the file.
 */
int tls_server_context_new(struct tls_context **out, const struct tls_certificate_files *files,
                           size_t count, struct problem *problem);
int tls_client_context_new(struct tls_context **out, const struct upstream_tls_settings *settings,
                           struct problem *problem);
struct tls_context *tls_context_ref(struct tls_context *context); /* accepts NULL */
void tls_context_unref(struct tls_context *context);              /* accepts NULL */

/* A client's context that shares the CAs of `lender` and reads none; it is `lender` itself if
 * nothing else differs. Without one, as above. */
int tls_client_context_new_trusting(struct tls_context **out,
                                    const struct upstream_tls_settings *settings,
                                    const struct tls_context *lender, struct problem *problem);

/* Makes another library's SSL_CTX, which must be of the same OpenSSL, negotiate as we do, verify
 * with a client context's CAs, and show its certificate. It keeps them alive. */
bool tls_lend_context(const struct tls_context *context, void *ssl_ctx);
const char *tls_library_version(void); /* such as "3.0.19" */

/* A session keeps its context alive. NULL when memory is out. */
struct tls_session *tls_accept(struct tls_context *context);
struct tls_session *tls_connect(struct tls_context *context, const char *server_name,
                                enum protocol protocol);
void tls_session_free(struct tls_session *session); /* accepts NULL */

/* Before a client's handshake: offers the session that `resumption` has for the server's name, if
 * any, and leaves the next there. Takes a reference. */
void tls_resume(struct tls_session *session, struct tls_resumption *resumption);
bool tls_has_offered_session(const struct tls_session *session);

/* Takes all of `received`, which is empty to begin a client's handshake. Appends what it decrypts
 * to `plain`, and what must go to the peer to `to_send`. */
enum tls_status tls_decrypt(struct tls_session *session, struct span received, struct buffer *plain,
                            struct buffer *to_send);

/* Takes all of `plain`; only after the handshake. Returns 0, -ENOMEM or -EPROTO. */
int tls_encrypt(struct tls_session *session, struct span plain, struct buffer *to_send);

void tls_close_notify(struct tls_session *session, struct buffer *to_send);

bool tls_is_closed(const struct tls_session *session);         /* by the peer's close_notify */
enum protocol tls_protocol(const struct tls_session *session); /* as ALPN agreed */
const char *tls_failure(const struct tls_session *session);    /* a string constant */

/* Whether the client came to validate an ACME challenge. Nothing that it sends is decrypted. */
bool tls_is_challenge(const struct tls_session *session);

/* Of a client that has shown a certificate, else NULL. Borrowed from the session. */
struct tls_identity *tls_session_identity(const struct tls_session *session);

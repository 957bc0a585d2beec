/* The benchmark's client. It keeps its connections between turns and checks every answer. Whatever
 * goes wrong ends the process with a message, so no function returns an error. */
#pragma once

#include <err.h>
#include <openssl/ssl.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    LIST_MAX = 64,
    STREAMS_MAX = 16,
    HEAD_MAX = 2048,
    CHUNK_BYTES = 16384
};

struct request {
    const char *path;
    size_t answer_bytes, upload_bytes;
    bool is_chunked; /* the upload states no length */
    char *body;      /* the upload as HTTP/1 sends it */
    size_t body_bytes;
};

struct pair {
    const char *name, *value;
};

/* What to send. Read-only once the command line is read. */
struct plan {
    const struct protocol *protocol;
    unsigned long port, clients, streams, keys;
    bool uses_tls, reconnects, resumes;
    struct request requests[LIST_MAX]; /* sent in turn, by whichever client is free */
    struct pair fields[LIST_MAX];
    struct pair pins[LIST_MAX]; /* an upstream, and the cookie that must lead to it */
    size_t request_count, field_count, pin_count;
};

struct exchange {
    const struct request *request; /* NULL while there is none */
    uint64_t began_ns;
    unsigned long key, status;
    size_t sent_bytes, answer_bytes, upstream_read_bytes;
    bool is_from_pin;
};

enum answer_state {
    ANSWER_HEAD,
    ANSWER_BODY,
    ANSWER_CHUNK_SIZE,
    ANSWER_CHUNK,
    ANSWER_TRAILER
};

struct client {
    int fd; /* -1 without a connection */
    SSL *tls;
    SSL_SESSION *ticket;
    const struct pair *pin;
    bool is_handshaking, awaits_room;
    char *output;
    size_t output_sent, output_bytes, output_capacity;
    const char *tail; /* borrowed, and sent after the output */
    size_t tail_bytes;
    struct exchange exchanges[STREAMS_MAX];

    struct nghttp2_session *session;

    enum answer_state state;
    bool is_upgraded, awaits_close;
    size_t remaining, text_bytes;
    char text[HEAD_MAX]; /* a head or a line, until it is whole */
};

struct protocol {
    const char *name, *alpn;
    void (*send)(struct client *client, struct exchange *exchange);
    void (*receive)(struct client *client, const char *data, size_t size);
    void (*produce)(struct client *client); /* adds to the output, once that is empty; optional */
};

/* The counts of one turn. */
struct tally {
    size_t begun, done, handshakes, resumed, tickets;
    uint32_t *latencies_us; /* one for each that is done */
    size_t latencies_capacity;
};

extern struct plan plan;
extern struct tally tally;
extern const struct protocol http1, http2, websocket;

uint64_t now_ns(void);
void *resize(void *memory, size_t size);

void clients_init(void);
void clients_wait(void); /* handles one batch of events */
void client_begin(struct client *client, struct exchange *exchange);
void client_fill(struct client *client); /* begins as many exchanges as the turn allows */
void client_write(struct client *client, const void *data, size_t size);
void client_flush(struct client *client);

/* Exchanges may begin until both limits are reached and the plan's requests have come round. */
void turn_begin(uint64_t milliseconds, size_t requests);
bool turn_wants_more(void);
void exchange_begin(struct exchange *exchange);
void exchange_cookie(const struct client *client, const struct exchange *exchange, char *out,
                     size_t size);
void exchange_field(const struct client *client, struct exchange *exchange, const char *name,
                    const char *value);
void exchange_end(const struct client *client, struct exchange *exchange);

/* What one request and its answer say about a pool's set-up: names, hashes and yes-or-no facts.
 * The only value in it is the address of the peer. Pure. */
#pragma once

#include "lb/advice/names.h"
#include "lb/settings/settings.h"
#include "lb/sticky/key.h"

#define OBSERVED_COOKIES_SET_MAX 2
#define OBSERVED_COOKIES_SENT_MAX 12

/* Why a browser would not send a pin back. */
enum pin_obstacle {
    OBSTACLE_UNKNOWN,
    OBSTACLE_SECURE,     /* it is Secure, and the request was plain HTTP */
    OBSTACLE_DOMAIN,     /* its Domain does not cover the host */
    OBSTACLE_PATH,       /* its Path does not cover the path */
    OBSTACLE_CROSS_SITE, /* its SameSite keeps it from a request that another site makes */
};

enum compression {
    COMPRESSION_UNKNOWN,  /* not a case for nginx's gzip, or not sent with our Via */
    COMPRESSION_DONE,     /* by nginx, in spite of Via */
    COMPRESSION_ABSENT,   /* from a page, where gzip may simply be off */
    COMPRESSION_WITHHELD, /* Vary shows that gzip is on */
};

struct cookie_seen {
    struct shown_name name;
    enum cookie_rank rank;
};

struct observation {
    uint64_t made_ns;    /* orders it among those of other workers */
    uint64_t pool_hash;  /* its name_hash */
    uint32_t pool_index; /* in the worker's snapshot */
    uint32_t weight;     /* the requests that it stands for */

    uint32_t key_position;
    uint32_t agent, client; /* hashes: of User-Agent, and of that with the client's address */
    struct ip peer;
    uint32_t claimed_client;  /* a hash of whom a field that is not believed names, or 0 */
    const char *claim_header; /* that field's name, a constant */

    struct cookie_seen cookies_set[OBSERVED_COOKIES_SET_MAX]; /* the highest in rank; not ours */
    uint32_t cookies_sent[OBSERVED_COOKIES_SENT_MAX];         /* name_hash() of each, then zeroes */
    struct shown_name
        id_header; /* where the answer gives a new id, else where the request has one */
    enum pin_obstacle obstacle;
    enum compression compression;

    bool is_browser, is_static_file;
    bool is_follow_up; /* the client keeps cookies, or comes from a page */
    bool is_peer_trusted;
    bool has_key, is_keyed_by_ip;
    bool shows_key;     /* it has a key other than a fallback, or its answer hands one out */
    bool is_remembered; /* it has a key, and the pool has `remember` */
    bool has_key_cookie, brings_pin, gets_pin;
    bool is_kept;            /* by its key: through a companion, or by `remember` */
    bool gets_id, brings_id; /* in `id_header` */
};

/* The request as it was forwarded, and the answer as it goes to the client. All is borrowed. */
struct observed_exchange {
    const struct pool *pool;
    const struct request_key *key;
    const struct head *request, *response;
    const struct route_settings *route; /* may be NULL */
    const struct trust_settings *trust;
    const struct ip *peer, *client;
    bool is_https;
};

/* Fills all but the index, the time and the weight. False for an exchange that says nothing of the
 * set-up. */
bool observation_make(struct observation *out, const struct observed_exchange *exchange);

/* Whether every request has such a key, so that after another source it is a fallback. */
static inline bool key_kind_is_always_present(enum key_kind kind)
{
    return kind == KEY_IP || kind == KEY_PATH || kind == KEY_URI || kind == KEY_HOST;
}

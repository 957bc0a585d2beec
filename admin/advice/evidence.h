/* What a pool's observations add up to, in fixed memory. Zeroed, it holds nothing. Pure. */
#pragma once

#include "lb/advice/observation.h"

/* A sign is forgotten after this many samples without it, or after this long. */
#define SIGN_LIFE_SAMPLES 500
#define SIGN_LIFE_MS (15 * 60 * UINT64_C(1000))

#define EVIDENCE_COOKIES 4
#define EVIDENCE_PEERS 4
#define EVIDENCE_RECENT 32
#define VARIETY_MAX 8

/* What a request without its pin adds to `pins_missed`: see note_pins(). */
#define MISS_CERTAIN 10
#define MISS_POSSIBLE 1
/* Likewise to `pins_unused`. */
#define UNUSED_BY_OBSTACLE 5
#define UNUSED_UNEXPLAINED 1

/* Something that has been seen. */
struct sign {
    uint32_t count, last_sample;
    uint64_t last_ms;
};

/* The first different hashes of some kind. */
struct variety {
    uint32_t hashes[VARIETY_MAX];
    uint32_t count;
};

struct name_evidence {
    struct shown_name name;
    enum cookie_rank rank;   /* of a cookie */
    struct sign seen;        /* in either direction, with nothing to keep the session in place */
    uint32_t given, brought; /* by upstreams, by clients */
};

/* A run of samples that could all have come through one proxy. */
struct address_run {
    struct sign sign;
    uint32_t exceptions; /* among them; too many end the run */
    struct variety clients;
    struct ip peers[EVIDENCE_PEERS];
    uint32_t peer_count; /* one more than there is room for stands for many */
    const char *header;
    bool is_trusted;
};

struct evidence {
    uint32_t samples;

    struct sign keyless;
    bool has_keyless_browsers;
    uint64_t key_shown_ms; /* 0: never, like the other two such times */
    struct name_evidence cookies[EVIDENCE_COOKIES], id_header;

    struct address_run claims, browsers;

    uint32_t pinned_clients[EVIDENCE_RECENT], pinned_count; /* the last that were given a pin */
    struct sign pins_missed;
    struct sign pins_unused; /* by clients that may keep no cookies at all */
    enum pin_obstacle obstacle;
    uint64_t pin_returned_ms;

    struct sign uncompressed;
    bool is_gzip_on;
    uint64_t compressed_ms;

    struct sign keyed;
    uint32_t key_positions[EVIDENCE_RECENT]; /* of the last samples with a key */
    uint64_t requests, keyed_requests;       /* for their ratio; halved now and then */
};

void evidence_add(struct evidence *evidence, const struct observation *observation,
                  uint64_t now_ms);

/* How often it has been seen, or 0 if it has been forgotten. */
uint32_t sign_count(const struct sign *sign, const struct evidence *evidence, uint64_t now_ms);

/* How many of the last samples with a key had this position. */
uint32_t evidence_count_key(const struct evidence *evidence, uint32_t position);

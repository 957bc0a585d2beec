/* Only counts; rules.c says what is too much. */
#include "admin/advice/evidence.h"

#include <sys/param.h>

#define COUNT_MAX 1000000
#define RATIO_HALF_LIFE_SAMPLES 256
#define RUN_LENGTH_MAX 100   /* so that a long run ends as soon as a short one */
#define RUN_PER_EXCEPTION 10 /* samples */

/* An observation, and where and when it is added. */
struct addition {
    struct evidence *evidence;
    const struct observation *seen;
    uint64_t now_ms;
};

uint32_t sign_count(const struct sign *sign, const struct evidence *evidence, uint64_t now_ms)
{
    return evidence->samples - sign->last_sample < SIGN_LIFE_SAMPLES &&
                   now_ms - sign->last_ms < SIGN_LIFE_MS
               ? sign->count
               : 0;
}

static uint32_t count_of(const struct addition *add, const struct sign *sign)
{
    return sign_count(sign, add->evidence, add->now_ms);
}

static void raise_sign(const struct addition *add, struct sign *sign, uint32_t amount)
{
    uint32_t count = count_of(add, sign) + amount;

    *sign = (struct sign){MIN(count, COUNT_MAX), add->evidence->samples, add->now_ms};
}

static uint32_t occurrences(const uint32_t *hashes, size_t count, uint32_t hash)
{
    uint32_t found = 0;

    for (size_t i = 0; i < count; i++)
        found += hashes[i] == hash;
    return found;
}

uint32_t evidence_count_key(const struct evidence *evidence, uint32_t position)
{
    return occurrences(evidence->key_positions, EVIDENCE_RECENT, position);
}

static void note_key(const struct addition *add)
{
    struct evidence *evidence = add->evidence;
    const struct observation *seen = add->seen;

    if (seen->shows_key) {
        evidence->key_shown_ms = add->now_ms;
        evidence->keyless.count = 0;
    } else if (!seen->is_static_file) {
        evidence->has_keyless_browsers |= seen->is_browser;
        raise_sign(add, &evidence->keyless, 1);
    }
    if (evidence->samples % RATIO_HALF_LIFE_SAMPLES == 0) {
        evidence->requests /= 2;
        evidence->keyed_requests /= 2;
    }
    evidence->requests += seen->weight;
    if (!seen->has_key)
        return;
    evidence->keyed_requests += seen->weight;
    raise_sign(add, &evidence->keyed, 1);
    memmove(evidence->key_positions + 1, evidence->key_positions,
            sizeof(evidence->key_positions) - sizeof(uint32_t));
    evidence->key_positions[0] = seen->key_position;
}

static void note_name(const struct addition *add, struct name_evidence *name, bool is_given,
                      bool is_brought)
{
    name->given = MIN(name->given + is_given, COUNT_MAX);
    name->brought = MIN(name->brought + is_brought, COUNT_MAX);
    raise_sign(add, &name->seen, 1);
}

static uint64_t worth_of(const struct addition *add, const struct name_evidence *cookie)
{
    uint32_t count = count_of(add, &cookie->seen);

    return count ? (uint64_t)cookie->rank << 32 | count : 0;
}

/* Its entry, or a new one in place of the least of the others, or NULL. */
static struct name_evidence *place_of_cookie(const struct addition *add,
                                             const struct cookie_seen *cookie)
{
    struct name_evidence *all = add->evidence->cookies, *least = all;

    for (struct name_evidence *one = all; one < all + EVIDENCE_COOKIES; one++) {
        if (one->name.hash == cookie->name.hash)
            return one;
        if (worth_of(add, one) < worth_of(add, least))
            least = one;
    }
    if (worth_of(add, least) && least->rank > cookie->rank)
        return NULL;
    *least = (struct name_evidence){.name = cookie->name};
    return least;
}

static void note_cookies(const struct addition *add)
{
    const struct observation *seen = add->seen;
    struct name_evidence *all = add->evidence->cookies, *one;

    if (seen->is_kept && seen->shows_key)
        return;
    for (one = all; one < all + EVIDENCE_COOKIES; one++)
        if (one->name.hash &&
            occurrences(seen->cookies_sent, OBSERVED_COOKIES_SENT_MAX, one->name.hash))
            note_name(add, one, false, true);
    for (size_t i = 0; i < OBSERVED_COOKIES_SET_MAX && seen->cookies_set[i].name.hash; i++) {
        if (!(one = place_of_cookie(add, &seen->cookies_set[i])))
            continue;
        one->rank = seen->cookies_set[i].rank;
        note_name(add, one, true, false);
    }
}

static void note_id_header(const struct addition *add)
{
    const struct observation *seen = add->seen;
    struct name_evidence *header = &add->evidence->id_header;

    if (!seen->id_header.hash || seen->is_remembered || seen->brings_pin)
        return;
    if (!span_equal_nocase(span_of(header->name.text), span_of(seen->id_header.text))) {
        if (!seen->gets_id || (count_of(add, &header->seen) && header->brought))
            return;
        *header = (struct name_evidence){.name = seen->id_header};
    }
    note_name(add, header, seen->gets_id, seen->brings_id);
}

static bool has_peer(const struct address_run *run, const struct ip *peer)
{
    for (uint32_t i = 0; i < MIN(run->peer_count, EVIDENCE_PEERS); i++)
        if (memcmp(&run->peers[i], peer, sizeof(*peer)) == 0)
            return true;
    return false;
}

/* `client` is 0 for one that cannot be told from others. */
static void extend_run(const struct addition *add, struct address_run *run, uint32_t client)
{
    struct variety *clients = &run->clients;

    if (count_of(add, &run->sign) == 0)
        *run = (struct address_run){0};
    raise_sign(add, &run->sign, 1);
    if (run->sign.count >= RUN_LENGTH_MAX) {
        run->sign.count /= 2;
        run->exceptions /= 2;
    }
    if (client && clients->count < VARIETY_MAX &&
        !occurrences(clients->hashes, clients->count, client))
        clients->hashes[clients->count++] = client;
    if (!has_peer(run, &add->seen->peer) && run->peer_count <= EVIDENCE_PEERS &&
        run->peer_count++ < EVIDENCE_PEERS)
        run->peers[run->peer_count - 1] = add->seen->peer;
    run->header = add->seen->claim_header;
    run->is_trusted = add->seen->is_peer_trusted;
}

static void interrupt_run(struct address_run *run)
{
    if (++run->exceptions * RUN_PER_EXCEPTION > run->sign.count)
        *run = (struct address_run){0};
}

/* A proxy of one's own has such an address. An office behind NAT has a public one. */
static bool is_private(const struct ip *ip)
{
    static const struct network networks[] = {
        {{AF_INET, {10}}, 8},       {{AF_INET, {172, 16}}, 12}, {{AF_INET, {192, 168}}, 16},
        {{AF_INET, {100, 64}}, 10}, {{AF_INET6, {0xfc}}, 7},
    };

    for (size_t i = 0; i < ARRAY_LENGTH(networks); i++)
        if (network_contains(&networks[i], ip))
            return true;
    return ip_is_loopback(ip);
}

static void note_address(const struct addition *add)
{
    const struct observation *seen = add->seen;
    struct address_run *claims = &add->evidence->claims, *browsers = &add->evidence->browsers;

    if (seen->claimed_client)
        extend_run(add, claims, seen->claimed_client);
    else
        interrupt_run(claims);
    if (!seen->is_keyed_by_ip)
        return;
    if (!seen->is_peer_trusted && is_private(&seen->peer) &&
        (browsers->peer_count == 0 || has_peer(browsers, &seen->peer)))
        extend_run(add, browsers, seen->is_browser ? seen->agent : 0);
    else
        interrupt_run(browsers);
}

/* A first visit has no pin, and nor has a client without a cookie jar. It is certainly missing only
 * if the same client got one before. Under heavy traffic few are sampled twice, so others count a
 * little. A client that shows no jar needs a pin only if it has no key of its own. */
static void note_pins(const struct addition *add)
{
    struct evidence *evidence = add->evidence;
    const struct observation *seen = add->seen;
    bool is_known = occurrences(evidence->pinned_clients, EVIDENCE_RECENT, seen->client) > 0;
    bool has_obstacle = seen->obstacle != OBSTACLE_UNKNOWN;

    if (seen->brings_pin) {
        evidence->pin_returned_ms = add->now_ms;
        evidence->pins_missed.count = evidence->pins_unused.count = 0;
        return;
    }
    if (seen->gets_pin) {
        evidence->obstacle = seen->obstacle;
        if (!is_known)
            evidence->pinned_clients[evidence->pinned_count++ % EVIDENCE_RECENT] = seen->client;
    }
    if (seen->is_remembered || !(seen->gets_pin || (is_known && seen->has_key_cookie)))
        return;
    if (is_known && (seen->is_follow_up || (seen->is_browser && has_obstacle)))
        raise_sign(add, &evidence->pins_missed, MISS_CERTAIN);
    else if (seen->is_follow_up)
        raise_sign(add, &evidence->pins_missed, MISS_POSSIBLE);
    else if (is_known && has_obstacle)
        raise_sign(add, &evidence->pins_unused, UNUSED_BY_OBSTACLE);
    else if (is_known && !seen->shows_key)
        raise_sign(add, &evidence->pins_unused, UNUSED_UNEXPLAINED);
}

static void note_compression(const struct addition *add)
{
    struct evidence *evidence = add->evidence;
    enum compression compression = add->seen->compression;

    if (compression == COMPRESSION_DONE) {
        evidence->compressed_ms = add->now_ms;
        evidence->uncompressed.count = 0;
    } else if (compression != COMPRESSION_UNKNOWN) {
        evidence->is_gzip_on |= compression == COMPRESSION_WITHHELD;
        raise_sign(add, &evidence->uncompressed, 1);
    }
}

void evidence_add(struct evidence *evidence, const struct observation *observation, uint64_t now_ms)
{
    const struct addition add = {evidence, observation, now_ms};

    evidence->samples++;
    note_key(&add);
    note_cookies(&add);
    note_id_header(&add);
    note_address(&add);
    note_pins(&add);
    note_compression(&add);
}

/* The table of a pool's rules, and those that are about its traffic. */
#include "admin/advice/rules.h"

#include <sys/param.h>

#include "lb/placement/scramble.h"

#define RUN_MIN 20 /* samples */
#define CLAIMED_CLIENTS_MIN 4
#define UNCOMPRESSED_MIN 5

#define HOT_SAMPLES_MIN 50
#define HOT_RECENT_MIN 2       /* of the last EVIDENCE_RECENT samples */
#define HOT_REQUESTS_MIN 100   /* with the key itself */
#define HOT_CLIENT_MIN 300     /* the same for an address or a cookie: over a page and its files */
#define HOT_ALONE_MIN 500      /* the same, where there are hardly any other keys */
#define HOT_KEYS_MIN 4         /* fewer may be one developer */
#define HOT_TIMES_OTHERS_MIN 4 /* than the mean of the other keys */
#define HOT_SHARE_LEAST 0.2
#define HOT_SHARE_MOST 0.4
#define HOT_TIMES_FAIR 1.5 /* between those two: of an upstream's fair share */
#define HOT_TO_CLEAR 0.75  /* of what raised it */

static void add_peers(struct wording *wording, const struct address_run *run, const char *quote)
{
    char text[IP_TEXT_MAX];

    for (uint32_t i = 0; i < MIN(run->peer_count, EVIDENCE_PEERS); i++)
        wording_add(wording, "%s%s%s%s", i ? ", " : "", quote,
                    ip_format(&run->peers[i], text) ? text : "unix", quote);
}

static void describe_claims(struct finding *finding, const struct address_run *run)
{
    struct wording *fix = &finding->fix;

    wording_add(&finding->message, "Requests come through a proxy (");
    add_peers(&finding->message, run, "");
    wording_add(&finding->message,
                "%s) that names their clients in %s, which ringlb does not believe. The key ip, "
                "rate limits, the log and the upstreams all take the proxy for the client.",
                run->peer_count > EVIDENCE_PEERS ? " and more" : "", run->header);
    wording_add(fix, "If that proxy is yours, put `");
    if (!run->is_trusted) {
        wording_add(fix, "\"trusted_proxies\": [");
        add_peers(fix, run, "\"");
        wording_add(fix, "], ");
    }
    wording_add(fix, "\"client_ip_header\": \"%s\"` at the top of the config, and reload.%s",
                run->header,
                run->peer_count > EVIDENCE_PEERS && !run->is_trusted
                    ? " It has more addresses than these, so list its whole networks."
                    : "");
}

static void describe_browsers(struct finding *finding, const struct address_run *run)
{
    wording_add(&finding->message, "Many different browsers come from the one address ");
    add_peers(&finding->message, run, "");
    wording_add(&finding->message, ", so the key ip sends them all to one upstream.");
    wording_add(&finding->fix,
                "Have the proxy in front name the clients, with `trusted_proxies` or a listener's "
                "`proxy_protocol`. Or pin them by cookie alone: ");
    wording_add_ctl(&finding->fix, finding->pool, "set 'key=[]' affinity_cookie=true");
    wording_add(&finding->fix, ".");
}

static bool is_behind_proxy(const struct pool_case *pool)
{
    const struct address_run *claims = &pool->evidence->claims;

    return case_count(pool, &claims->sign) >= RUN_MIN &&
           claims->clients.count >= CLAIMED_CLIENTS_MIN;
}

static bool rule_shared_address(struct finding *finding, const struct pool_case *pool)
{
    const struct address_run *browsers = &pool->evidence->browsers;

    if (is_behind_proxy(pool))
        describe_claims(finding, &pool->evidence->claims);
    else if (case_count(pool, &browsers->sign) >= RUN_MIN &&
             browsers->clients.count == VARIETY_MAX && pool->settings->upstream_count > 1)
        describe_browsers(finding, browsers);
    return finding->message.length > 0;
}

static bool rule_via(struct finding *finding, const struct pool_case *pool)
{
    const struct evidence *evidence = pool->evidence;

    if (!pool->settings->via || case_count(pool, &evidence->uncompressed) < UNCOMPRESSED_MIN ||
        case_saw_within(pool, evidence->compressed_ms, SIGN_LIFE_MS))
        return false;
    wording_add(&finding->message,
                "An nginx upstream sends uncompressed answers to clients that accept gzip. %s, "
                "the cause is the Via header that ringlb adds to requests.",
                evidence->is_gzip_on ? "Since it has gzip on" : "If it has gzip on");
    wording_add(&finding->fix, "Give the pool `\"via\": false`: ");
    wording_add_ctl(&finding->fix, finding->pool, "set via=false");
    wording_add(&finding->fix, ". Or give nginx `gzip_proxied any;`.");
    return true;
}

bool rules_need_hot_keys(const struct pool_case *pool)
{
    const struct pool_settings *settings = pool->settings;
    const struct evidence *evidence = pool->evidence;

    if (settings->load_bound_permille || settings->spread > 1 || settings->upstream_count < 2 ||
        case_count(pool, &evidence->keyed) < HOT_SAMPLES_MIN)
        return false;
    for (size_t i = 0; i < EVIDENCE_RECENT; i++)
        if (evidence_count_key(evidence, evidence->key_positions[i]) >= HOT_RECENT_MIN)
            return true;
    return pool->had_hot_key;
}

/* One address or one session with hardly any others is somebody trying things out. */
static bool stands_out(const struct hot_keys *keys, double leniency)
{
    const struct hot_key *top = &keys->keys[0];
    double requests = (double)top->requests / leniency;
    uint64_t others = keys->requests - MIN(top->requests, keys->requests);
    bool is_client = top->kind == KEY_IP || top->kind == KEY_COOKIE;

    if (keys->count < HOT_KEYS_MIN)
        return !is_client && requests >= HOT_ALONE_MIN &&
               requests >= HOT_TIMES_OTHERS_MIN * (double)others;
    return requests >= (is_client ? HOT_CLIENT_MIN : HOT_REQUESTS_MIN) &&
           requests >= HOT_TIMES_OTHERS_MIN * (double)others / (double)(keys->count - 1);
}

/* The share of all requests that the busiest key has, or 0 unless it is hot. The sketches outlive
 * a change of `key` and fade slowly, so the key must also be among the latest samples. */
static double hot_share(const struct pool_case *pool)
{
    const struct evidence *evidence = pool->evidence;
    const struct hot_keys *keys = pool->keys;
    double leniency = pool->had_hot_key ? HOT_TO_CLEAR : 1;

    if (!keys || !keys->count || !keys->requests || !evidence->requests ||
        !stands_out(keys, leniency) ||
        evidence_count_key(evidence, (uint32_t)keys->keys[0].position) <
            (pool->had_hot_key ? 1 : HOT_RECENT_MIN))
        return 0;
    double share = (double)keys->keys[0].requests / (double)keys->requests *
                   (double)evidence->keyed_requests / (double)evidence->requests;
    double bound = HOT_TIMES_FAIR / pool->settings->upstream_count;
    return share >= MAX(HOT_SHARE_LEAST, MIN(HOT_SHARE_MOST, bound)) * leniency ? MIN(share, 1) : 0;
}

static bool rule_hot_key(struct finding *finding, const struct pool_case *pool)
{
    const struct pool_settings *settings = pool->settings;
    double share = hot_share(pool);

    if (share <= 0 || (pool->keys->keys[0].kind == KEY_IP && is_behind_proxy(pool)))
        return false;
    wording_add(&finding->message,
                "One key has about %d%% of the requests, and they all go to one upstream. ",
                (int)(share * 20 + 0.5) * 5);
    wording_add_ctl(&finding->message, finding->pool, "hot-keys");
    wording_add(&finding->message, " shows it.");
    if (settings->remember_ms || settings->affinity_cookie.name ||
        (pool->keys->keys[0].kind == KEY_COOKIE && settings->companion_cookie))
        wording_add(&finding->fix, "Requests of a pinned or remembered session always stay "
                                   "together, so for those use a finer `key`, or a route's "
                                   "`rate_limit`. ");
    wording_add(&finding->fix,
                "If other upstreams can serve that key, give the pool `\"load_bound\": 1.25`: ");
    wording_add_ctl(&finding->fix, finding->pool, "set load_bound=1.25");
    wording_add(&finding->fix, ".");
    return true;
}

static const struct {
    pool_rule *holds;
    enum advice_code code;
    bool needs_choice; /* one upstream needs no stickiness, but what it is given should work */
} rules[] = {
    {rule_key_never_present, ADVICE_KEY_NEVER_PRESENT, false},
    {rule_session_cookie, ADVICE_SESSION_COOKIE_NOT_PINNED, true},
    {rule_session_header, ADVICE_SESSION_HEADER_NOT_REMEMBERED, true},
    {rule_shared_address, ADVICE_CLIENTS_SHARE_ADDRESS, false},
    {rule_pins_never_return, ADVICE_PINS_NEVER_RETURN, false},
    {rule_via, ADVICE_VIA_DISABLES_COMPRESSION, false},
    {rule_hot_key, ADVICE_HOT_KEY, true},
};

void rules_judge(json_t *findings, const struct pool_case *pool)
{
    for (size_t i = 0; i < ARRAY_LENGTH(rules); i++) {
        struct finding finding = {.code = rules[i].code, .pool = pool->settings->name};

        if ((!rules[i].needs_choice || pool->settings->upstream_count > 1) &&
            rules[i].holds(&finding, pool))
            findings_add(findings, &finding);
    }
}

static uint64_t mix(uint64_t digest, struct span text)
{
    return scramble(digest) + (text.len ? position_of(text) : 0);
}

uint64_t rules_digest(const struct pool_settings *settings)
{
    const struct affinity_cookie_settings *cookie = &settings->affinity_cookie;
    const char *const texts[] = {cookie->name, cookie->path, cookie->domain, cookie->same_site};
    const struct header_edits *edits = &settings->request_headers;
    uint64_t digest = settings->via + 2 * settings->companion_cookie + 4 * cookie->secure +
                      8 * (settings->remember_ms > 0);

    for (size_t i = 0; i < ARRAY_LENGTH(texts); i++)
        digest = mix(digest, span_of(texts[i] ? texts[i] : ""));
    for (uint32_t i = 0; i < settings->key_count; i++)
        digest = mix(digest + settings->key[i].kind, settings->key[i].name);
    for (uint32_t i = 0; i < edits->count; i++)
        digest = mix(digest, edits->items[i].name);
    return digest;
}

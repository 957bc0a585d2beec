/* The rules for sessions that can end up on the wrong upstream. */
#include "admin/advice/rules.h"

#define KEYLESS_BESIDE_RIVAL_MIN 20 /* samples, when the upstreams hand out some other id */
#define KEYLESS_MIN 40
#define COOKIELESS_MIN 100 /* of browsers, since many visitors never log in */
#define KEYLESS_BESIDE_FALLBACK_MIN 150
#define KEY_MEMORY_MS (24 * 3600 * UINT64_C(1000))
#define SESSION_SIGHTINGS_MIN 10
#define OPAQUE_GIVEN_MIN 3
#define PINS_MISSED_MIN (20 * MISS_CERTAIN)
#define PINS_UNUSED_MIN (100 * UNUSED_UNEXPLAINED)
#define NAMED_SIGHTINGS_MIN 2 /* a name that was seen once may be a stray value */

static const struct key_source *find_source(const struct pool_settings *settings,
                                            enum key_kind kind, const char *name)
{
    for (uint32_t i = 0; i < settings->key_count; i++) {
        const struct key_source *source = &settings->key[i];

        if (source->kind == kind && (!name || (kind == KEY_COOKIE ? span_equal : span_equal_nocase)(
                                                  source->name, span_of(name))))
            return source;
    }
    return NULL;
}

static bool has_fallback(const struct pool_settings *settings)
{
    for (uint32_t i = 0; i < settings->key_count; i++)
        if (key_kind_is_always_present(settings->key[i].kind))
            return true;
    return false;
}

/* Caches, rooms and model servers are placed by what is asked for, and sessions pass through. */
static bool is_keyed_by_content(const struct pool_settings *settings)
{
    return find_source(settings, KEY_PATH, NULL) || find_source(settings, KEY_URI, NULL) ||
           find_source(settings, KEY_TEMPLATE, NULL);
}

static bool has_shown_key(const struct pool_case *pool)
{
    return case_saw_within(pool, pool->evidence->key_shown_ms, KEY_MEMORY_MS);
}

/* The cookie that most clearly holds a session, or NULL. */
static const struct name_evidence *session_cookie(const struct pool_case *pool)
{
    const struct name_evidence *all = pool->evidence->cookies, *best = NULL;

    for (const struct name_evidence *one = all; one < all + EVIDENCE_COOKIES; one++) {
        bool is_session =
            one->rank == COOKIE_SESSION ||
            (one->rank == COOKIE_OPAQUE && one->given >= OPAQUE_GIVEN_MIN && one->brought);

        if (is_session && case_count(pool, &one->seen) >= SESSION_SIGHTINGS_MIN &&
            (!best || one->rank > best->rank))
            best = one;
    }
    return best;
}

static const struct name_evidence *session_header(const struct pool_case *pool)
{
    const struct name_evidence *header = &pool->evidence->id_header;

    return header->given && header->brought &&
                   case_count(pool, &header->seen) >= SESSION_SIGHTINGS_MIN
               ? header
               : NULL;
}

static void add_key(struct wording *wording, const struct pool_settings *settings)
{
    static const char *const prefixes[KEY_SECRET_TEMPLATE + 1] = {[KEY_COOKIE] = "cookie:",
                                                                  [KEY_HEADER] = "header:",
                                                                  [KEY_QUERY] = "query:",
                                                                  [KEY_PARAM] = "param:"};

    for (uint32_t i = 0; i < settings->key_count && i < 3; i++) {
        const struct key_source *source = &settings->key[i];
        int length = source->name.len < 100 ? (int)source->name.len : 100;

        if (key_kind_is_always_present(source->kind))
            break;
        wording_add(wording, "%s%s%.*s", i ? " or " : "",
                    prefixes[source->kind] ? prefixes[source->kind] : "", length, source->name.ptr);
    }
}

static void add_cookie_names(struct wording *wording, const struct pool_case *pool)
{
    const struct name_evidence *all = pool->evidence->cookies;
    size_t count = 0;

    for (const struct name_evidence *one = all; one < all + EVIDENCE_COOKIES; one++)
        if (case_count(pool, &one->seen) >= NAMED_SIGHTINGS_MIN)
            wording_add(wording, "%s%s",
                        count++ ? ", " : " The upstreams set these cookies: ", one->name.text);
    wording_add(wording, count ? "." : " The upstreams were not seen to set any cookie.");
}

static void suggest_affinity(struct wording *fix, const char *pool)
{
    wording_add(fix, "Give the pool `\"affinity_cookie\": true`: ");
    wording_add_ctl(fix, pool, "set affinity_cookie=true");
    wording_add(fix, ".");
}

static void suggest_header(struct wording *fix, const char *pool, const struct shown_name *name)
{
    const char *text = name->is_exact ? name->text : "NAME";

    wording_add(fix, "Give the pool `\"key\": [\"header:%s\"], \"remember\": \"30m\"`: ", text);
    wording_add_ctl(fix, pool, "set key=header:%s remember=30m", text);
    wording_add(fix, ".");
}

static uint32_t keyless_min(const struct pool_case *pool)
{
    const struct pool_settings *settings = pool->settings;
    bool wants_cookie = find_source(settings, KEY_COOKIE, NULL) != NULL;

    if (wants_cookie && session_cookie(pool))
        return KEYLESS_BESIDE_RIVAL_MIN;
    if (has_fallback(settings))
        return wants_cookie ? UINT32_MAX : KEYLESS_BESIDE_FALLBACK_MIN;
    if (session_header(pool))
        return KEYLESS_BESIDE_RIVAL_MIN;
    return wants_cookie && pool->evidence->has_keyless_browsers ? COOKIELESS_MIN : KEYLESS_MIN;
}

/* Beside an affinity cookie, a key places only a client's first request. */
bool rule_key_never_present(struct finding *finding, const struct pool_case *pool)
{
    const struct pool_settings *settings = pool->settings;
    const struct name_evidence *cookie = session_cookie(pool), *header = session_header(pool);

    if (settings->key_count == 0 || key_kind_is_always_present(settings->key[0].kind) ||
        settings->affinity_cookie.name || has_shown_key(pool) ||
        case_count(pool, &pool->evidence->keyless) < keyless_min(pool))
        return false;
    wording_add(&finding->message, "No request has the key ");
    add_key(&finding->message, settings);
    wording_add(&finding->message, has_fallback(settings)
                                       ? ", so all are placed by its fallback."
                                       : ", so nothing keeps a client on one upstream.");
    add_cookie_names(&finding->message, pool);
    if (cookie && cookie->name.is_exact) {
        wording_add(&finding->fix, "Give the pool `\"key\": [\"cookie:%s\"]`: ", cookie->name.text);
        wording_add_ctl(&finding->fix, settings->name, "set key=cookie:%s", cookie->name.text);
        wording_add(&finding->fix, ".");
    } else if (header) {
        suggest_header(&finding->fix, settings->name, &header->name);
    } else {
        wording_add(&finding->fix, "Correct `key` to what the clients send. If they are browsers, "
                                   "there is a way that needs no name. ");
        suggest_affinity(&finding->fix, settings->name);
    }
    return true;
}

/* Cookies that come with a pinned key cookie are not in the evidence. Where the key is in use, one
 * that comes without it must be a session's beyond doubt. */
static bool is_harmless(const struct pool_case *pool, const struct name_evidence *cookie)
{
    const struct pool_settings *settings = pool->settings;

    return settings->affinity_cookie.name || is_keyed_by_content(settings) ||
           (settings->remember_ms && (has_fallback(settings) || has_shown_key(pool))) ||
           (cookie->rank < COOKIE_SESSION && has_shown_key(pool));
}

bool rule_session_cookie(struct finding *finding, const struct pool_case *pool)
{
    const struct pool_settings *settings = pool->settings;
    const struct name_evidence *cookie = session_cookie(pool);

    if (!cookie || is_harmless(pool, cookie))
        return false;
    wording_add(&finding->message,
                "The upstreams set the session cookie %s, and nothing pins it to the one that set "
                "it. Users lose their sessions when they are sent to another, at the latest when "
                "an upstream is added or drained.",
                cookie->name.text);
    suggest_affinity(&finding->fix, settings->name);
    wording_add(&finding->fix, " If the upstreams share their sessions, add this code to the "
                               "pool's `ignore_advice` instead.");
    return true;
}

bool rule_session_header(struct finding *finding, const struct pool_case *pool)
{
    const struct pool_settings *settings = pool->settings;
    const struct name_evidence *header = session_header(pool);

    if (!header || is_keyed_by_content(settings) ||
        (settings->remember_ms && find_source(settings, KEY_HEADER, header->name.text)))
        return false;
    wording_add(&finding->message,
                "The upstreams give out ids in the header %s and clients send them back, but "
                "nothing remembers which upstream gave out which. A request can reach one that "
                "does not know its id.",
                header->name.text);
    suggest_header(&finding->fix, settings->name, &header->name);
    if (has_shown_key(pool) && !find_source(settings, KEY_HEADER, header->name.text))
        wording_add(&finding->fix, " Other requests use the present key, so list that too.");
    return true;
}

static const struct {
    const char *cause, *fields;
} obstacles[] = {
    [OBSTACLE_UNKNOWN] = {"A proxy in front may remove them, or scripts call without credentials",
                          NULL},
    [OBSTACLE_SECURE] = {"They are Secure, and the requests come over plain HTTP",
                         "{\"secure\":false,\"same_site\":\"Lax\",\"partitioned\":false}"},
    [OBSTACLE_DOMAIN] = {"Their Domain does not cover the host that clients ask for",
                         "{\"domain\":null}"},
    [OBSTACLE_PATH] = {"Their Path does not cover the paths that clients ask for",
                       "{\"path\":\"/\"}"},
    [OBSTACLE_CROSS_SITE] = {"Another site makes the requests, which needs SameSite=None",
                             "{\"same_site\":\"None\",\"secure\":true,\"partitioned\":true}"},
};

static void suggest_for_pins(struct wording *fix, const struct pool_settings *settings,
                             const char *fields)
{
    if (!settings->affinity_cookie.name && fields) {
        wording_add(fix, "Correct that in the application's session cookie, whose attributes the "
                         "pin copies.");
        return;
    }
    if (fields) {
        wording_add(fix, "Change the pool's `affinity_cookie`: ");
        wording_add_ctl(fix, settings->name, "set 'affinity_cookie=%s'", fields);
    } else {
        wording_add(fix, "Let ringlb's cookies through. Or do without them, with `remember`: ");
        wording_add_ctl(fix, settings->name, "set %sremember=30m",
                        settings->affinity_cookie.name ? "key=ip " : "");
    }
    wording_add(fix, ".");
}

static void describe_jarless(struct finding *finding)
{
    wording_add(&finding->message,
                "Clients are given an affinity cookie with every answer and never send it back, so "
                "no session is pinned. They seem to keep no cookies, as with curl and most API "
                "clients.");
    wording_add(&finding->fix, "Have the clients keep cookies, as with curl's -b and -c. Or key "
                               "them by a header that they send, or by their address: ");
    wording_add_ctl(&finding->fix, finding->pool, "set key=ip remember=30m");
    wording_add(&finding->fix, ".");
}

/* A monitor without a jar may be a site's only client all night, so those count only after a day.
 */
bool rule_pins_never_return(struct finding *finding, const struct pool_case *pool)
{
    const struct evidence *evidence = pool->evidence;
    bool are_missed = case_count(pool, &evidence->pins_missed) >= PINS_MISSED_MIN &&
                      !case_saw_within(pool, evidence->pin_returned_ms, SIGN_LIFE_MS);
    bool are_unused = case_count(pool, &evidence->pins_unused) >= PINS_UNUSED_MIN &&
                      !case_saw_within(pool, evidence->pin_returned_ms, KEY_MEMORY_MS);

    if (!are_missed && !are_unused)
        return false;
    if (!are_missed && evidence->obstacle == OBSTACLE_UNKNOWN) {
        describe_jarless(finding);
        return true;
    }
    wording_add(&finding->message,
                "Clients come back without the %s cookies that ringlb gave them, so no session is "
                "pinned. %s.",
                pool->settings->affinity_cookie.name ? "affinity" : "companion",
                obstacles[evidence->obstacle].cause);
    suggest_for_pins(&finding->fix, pool->settings, obstacles[evidence->obstacle].fields);
    return true;
}

/* Fields that were dropped on the way are still in the heads, and are read here as they came. */
#include "lb/advice/observation.h"

#include "lb/forwarded/forwarded.h"
#include "lb/http/target.h"

#define COMPRESSIBLE_BYTES_MIN 2048 /* above the usual values of gzip_min_length */

static struct span field_as_it_came(const struct head *head, struct span name)
{
    for (uint32_t i = 0; i < head->field_count; i++)
        if (span_equal_nocase(head->fields[i].name, name))
            return head->fields[i].value;
    return SPAN("");
}

static bool has_key_source(const struct pool_settings *settings, enum key_kind kind,
                           struct span name)
{
    for (uint32_t i = 0; i < settings->key_count; i++)
        if (settings->key[i].kind == kind &&
            (kind == KEY_COOKIE ? span_equal : span_equal_nocase)(settings->key[i].name, name))
            return true;
    return false;
}

static void note_key(struct observation *out, const struct observed_exchange *exchange)
{
    const struct pool_settings *settings = exchange->pool->settings;
    const struct request_key *key = exchange->key;

    out->brings_pin = key->affinity.value.len || key->companion.value.len;
    if (!key->source)
        return;
    out->has_key = true;
    out->key_position = (uint32_t)key->position;
    out->is_keyed_by_ip = key->source->kind == KEY_IP;
    out->shows_key = !key_kind_is_always_present(key->source->kind);
    out->has_key_cookie = key->source->kind == KEY_COOKIE;
    out->is_remembered = settings->remember_ms > 0;
}

/* Our own X-Forwarded-For names the peer alone, unless that is trusted. */
static void note_claims(struct observation *out, const struct observed_exchange *exchange)
{
    static const char *const headers[] = {"X-Forwarded-For", "Forwarded", "CF-Connecting-IP",
                                          "True-Client-IP", "X-Real-IP"};
    char text[IP_TEXT_MAX];
    struct span peer = {text, ip_format(exchange->peer, text)};

    out->peer = *exchange->peer;
    out->is_peer_trusted = forwarded_trusts(exchange->trust, exchange->peer);
    if (memcmp(exchange->peer, exchange->client, sizeof(struct ip)) != 0)
        return;
    for (size_t i = 0; i < ARRAY_LENGTH(headers) && !out->claimed_client; i++) {
        struct span name = span_of(headers[i]), claim = field_as_it_came(exchange->request, name);

        if (claim.len == 0 || span_equal(claim, peer) ||
            (out->is_peer_trusted && span_equal_nocase(name, exchange->trust->header)))
            continue;
        out->claimed_client = name_hash(claim);
        out->claim_header = headers[i];
    }
}

static void note_client(struct observation *out, const struct observed_exchange *exchange)
{
    const struct head *request = exchange->request;
    struct span agent = header_value(request, SPAN("User-Agent"));
    struct span address = {(const char *)exchange->client->bytes, sizeof(exchange->client->bytes)};

    out->agent = name_hash(agent);
    out->client = (out->agent + 2 * name_hash(address)) | 1;
    out->is_browser = span_starts_with(agent, SPAN("Mozilla/")) || request_asks_for_page(request);
    out->is_static_file = path_names_static_file(request_path(request));
    /* A link from another site is a first visit, whatever its Referer. */
    struct span host = request_host(request), referer = header_value(request, SPAN("Referer"));
    out->is_follow_up =
        head_has(request, FIELD_COOKIE) ||
        (out->is_browser && (header_value(request, SPAN("Origin")).len ||
                             (referer.len && host.len &&
                              memmem(referer.ptr, referer.len, host.ptr, host.len) != NULL)));
}

static void note_cookies_sent(struct observation *out, const struct head *request)
{
    size_t count = 0;

    for (const struct field *field = NULL; (field = head_find(request, FIELD_COOKIE, field));) {
        for (struct span rest = field->value; rest.len && count < OBSERVED_COOKIES_SENT_MAX;) {
            struct span pair = span_cut(&rest, ';');

            out->cookies_sent[count++] = name_hash(span_trim(span_cut(&pair, '=')));
        }
    }
}

/* RFC 6265, 5.1.3. */
static bool domain_covers(struct span domain, struct span host)
{
    domain = span_after(domain, span_starts_with(domain, SPAN(".")));
    if (host.len > domain.len && host.ptr[host.len - domain.len - 1] == '.')
        host = span_after(host, host.len - domain.len);
    return domain.len == 0 || span_equal_nocase(domain, host);
}

static enum pin_obstacle obstacle_to(const struct set_cookie *pin,
                                     const struct observed_exchange *exchange)
{
    const struct head *request = exchange->request;
    struct span value = SPAN("");

    if (!exchange->is_https && set_cookie_attribute(pin, SPAN("Secure"), NULL))
        return OBSTACLE_SECURE;
    if (set_cookie_attribute(pin, SPAN("Domain"), &value) &&
        !domain_covers(value, request_host(request)))
        return OBSTACLE_DOMAIN;
    if (!span_starts_with(request_path(request), set_cookie_path(pin, request_path(request))))
        return OBSTACLE_PATH;
    if (span_equal(header_value(request, SPAN("Sec-Fetch-Site")), SPAN("cross-site")) &&
        !span_equal(header_value(request, SPAN("Sec-Fetch-Dest")), SPAN("document")) &&
        !(set_cookie_attribute(pin, SPAN("SameSite"), &value) &&
          span_equal_nocase(value, SPAN("None"))))
        return OBSTACLE_CROSS_SITE;
    return OBSTACLE_UNKNOWN;
}

static bool is_own_pin(const struct pool *pool, struct span name)
{
    const struct pool_settings *settings = pool->settings;

    for (uint32_t i = 0; i < settings->key_count && settings->companion_cookie; i++)
        if (settings->key[i].kind == KEY_COOKIE &&
            span_equal(companion_name_text(&pool->companions[i]), name))
            return true;
    return settings->affinity_cookie.name &&
           span_equal(span_of(settings->affinity_cookie.name), name);
}

static void keep_if_higher(struct observation *out, const struct set_cookie *cookie)
{
    enum cookie_rank rank = cookie_rank_of(cookie);
    struct cookie_seen *lowest = out->cookies_set;

    for (struct cookie_seen *seen = lowest; seen < out->cookies_set + OBSERVED_COOKIES_SET_MAX;
         seen++) {
        if (seen->name.hash == name_hash(cookie->name))
            return;
        if (lowest->name.hash && (!seen->name.hash || seen->rank < lowest->rank))
            lowest = seen;
    }
    if (lowest->name.hash && lowest->rank >= rank)
        return;
    shown_name_init(&lowest->name, cookie->name);
    lowest->rank = rank;
}

static void note_cookies_set(struct observation *out, const struct observed_exchange *exchange)
{
    const struct pool_settings *settings = exchange->pool->settings;
    const struct field *field = NULL;
    struct set_cookie cookie;

    while ((field = head_find(exchange->response, FIELD_SET_COOKIE, field))) {
        if (!set_cookie_parse(&cookie, field->value) || set_cookie_is_deletion(&cookie))
            continue;
        if (is_own_pin(exchange->pool, cookie.name)) {
            out->gets_pin = true;
            out->obstacle = obstacle_to(&cookie, exchange);
        } else if (!pin_value_is_valid(cookie.value)) {
            keep_if_higher(out, &cookie);
            out->shows_key |= has_key_source(settings, KEY_COOKIE, cookie.name) ||
                              has_key_source(settings, KEY_PARAM, cookie.name);
        }
    }
}

static const struct field *find_id(const struct head *head)
{
    for (uint32_t i = 0; i < head->field_count; i++)
        if (field_holds_session_id(&head->fields[i]))
            return &head->fields[i];
    return NULL;
}

/* An id that merely echoes the request's is not a new one. */
static void note_id_header(struct observation *out, const struct observed_exchange *exchange)
{
    const struct pool_settings *settings = exchange->pool->settings;
    const struct field *field = find_id(exchange->response);

    for (uint32_t i = 0; i < settings->key_count; i++)
        out->shows_key |= settings->key[i].kind == KEY_HEADER &&
                          header_value(exchange->response, settings->key[i].name).len;
    out->gets_id = field && !span_equal(field->value, header_value(exchange->request, field->name));
    if (!field && !(field = find_id(exchange->request)))
        return;
    out->brings_id = header_value(exchange->request, field->name).len > 0;
    shown_name_init(&out->id_header, field->name);
}

static bool edits_field(const struct header_edits *edits, struct span name)
{
    for (uint32_t i = 0; i < edits->count; i++)
        if (span_equal_nocase(edits->items[i].name, name))
            return true;
    return false;
}

static bool is_edited(const struct observed_exchange *exchange, struct span name)
{
    return edits_field(&exchange->pool->settings->request_headers, name) ||
           (exchange->route && edits_field(&exchange->route->request_headers, name));
}

/* With a Via from further out, nginx would not compress without ours either. */
static bool asks_for_gzip_with_our_via(const struct observed_exchange *exchange)
{
    const struct head *request = exchange->request;
    const struct field *via = head_find_named(request, SPAN("Via"), NULL);

    return exchange->pool->settings->via && via && !head_find_named(request, SPAN("Via"), via) &&
           list_has_token(header_value(request, SPAN("Accept-Encoding")), SPAN("gzip")) &&
           !is_edited(exchange, SPAN("Via")) && !is_edited(exchange, SPAN("Accept-Encoding"));
}

/* nginx compresses text/html whenever gzip is on. With gzip_vary it adds Vary to all that it would
 * compress for some request, before it looks at this one. */
static enum compression compression_of(const struct observed_exchange *exchange)
{
    const struct head *response = exchange->response;
    struct span type = field_as_it_came(response, SPAN("Content-Type"));

    if (response->status != 200 || !server_is_nginx(field_as_it_came(response, SPAN("Server"))) ||
        !asks_for_gzip_with_our_via(exchange))
        return COMPRESSION_UNKNOWN;
    if (field_as_it_came(response, SPAN("Content-Encoding")).len)
        return COMPRESSION_DONE;
    if (response->body != BODY_UNSIZED && response->length < COMPRESSIBLE_BYTES_MIN)
        return COMPRESSION_UNKNOWN;
    bool is_page = span_starts_with_nocase(type, SPAN("text/html"));
    bool is_text = is_page || span_starts_with_nocase(type, SPAN("text/")) ||
                   span_starts_with_nocase(type, SPAN("application/j"));
    if (is_text && list_has_token(header_value(response, SPAN("Vary")), SPAN("Accept-Encoding")))
        return COMPRESSION_WITHHELD;
    return is_page ? COMPRESSION_ABSENT : COMPRESSION_UNKNOWN;
}

bool observation_make(struct observation *out, const struct observed_exchange *exchange)
{
    const struct pool_settings *settings = exchange->pool->settings;

    if (request_is_robots(exchange->request))
        return false;
    *out = (struct observation){.pool_hash = exchange->pool->name_hash,
                                .compression = compression_of(exchange)};
    note_key(out, exchange);
    note_claims(out, exchange);
    note_client(out, exchange);
    note_cookies_sent(out, exchange->request);
    note_cookies_set(out, exchange);
    note_id_header(out, exchange);
    out->is_kept =
        (settings->remember_ms && (out->has_key || out->shows_key)) ||
        (settings->companion_cookie && (out->has_key_cookie || out->gets_pin || out->brings_pin));
    return true;
}

/* A pool's fields that contradict each other, or that nothing would read. */
#include <stdio.h>

#include "admin/config/review.h"

#define HTTP_PORT 80
#define HTTPS_PORT 443

static bool is_set(const json_t *pool, const char *name)
{
    return review_is_set(pool, &config_pool_section, name);
}

static void needs(struct review *review, const json_t *pool, const char *name, bool is_there,
                  const char *what)
{
    if (!is_there && is_set(pool, name))
        review_warn(review, name, "has no effect without %s; add that, or remove \"%s\"", what,
                    name);
}

static bool key_mentions(const json_t *key, const char *text)
{
    for (size_t i = 0; i < list_size(key); i++)
        if (strcasestr(list_text(key, i), text))
            return true;
    return false;
}

/* Such a key is shared by many clients, who are meant to meet on one upstream. */
static bool names_a_resource(const char *source)
{
    return source && (!strcmp(source, "path") || !strcmp(source, "uri") ||
                      span_starts_with(span_of(source), SPAN("segment")));
}

static void review_unread_fields(struct review *review, const json_t *pool, const json_t *key)
{
    bool has_key = !key || list_size(key), has_cookie = value_is_on(pool, "affinity_cookie");
    const char *a_key = "a source in \"key\"";

    needs(review, pool, "remember", has_key, a_key);
    needs(review, pool, "spread", has_key, a_key);
    needs(review, pool, "auto_rebalance", has_key, a_key);
    needs(review, pool, "remember_keys", value_is_on(pool, "remember"), "\"remember\"");
    needs(review, pool, "load_floor", value_is_on(pool, "load_bound"), "\"load_bound\"");
    needs(review, pool, "key_body_size", key_mentions(key, "json:"), "a json: source in \"key\"");
    needs(review, pool, "ipv6_prefix", !key || key_mentions(key, "ip"), "ip in \"key\"");
    needs(review, pool, "session_idle", has_cookie || key_mentions(key, "cookie:"),
          "\"affinity_cookie\" or a cookie in \"key\"");
    needs(review, pool, "streams_grace", value_is(pool, "streams_on_move", "close"),
          "\"streams_on_move\": \"close\"");
}

static void review_choice(struct review *review, const json_t *pool, const json_t *key)
{
    int certain = key ? review_certain_source(review, key) : review->has_unix ? -1 : 0;
    const char *first = list_text(key, 0);

    if (certain >= 0 && is_set(pool, "no_key"))
        review_warn(review, "no_key",
                    "has no effect, since every request has the key %s%s; write \"key\": [], or "
                    "only sources that a request may lack",
                    key ? list_text(key, (size_t)certain) : "ip", key ? "" : " (the default)");
    if (names_a_resource(first) && value_is_on(pool, "affinity_cookie"))
        review_warn(review, "affinity_cookie",
                    "outranks the key %.80s from a browser's second request on, so equal keys do "
                    "not meet on one upstream; remove one of them",
                    first);
    if (names_a_resource(first) && value_is_on(pool, "remember") && is_set(pool, "spread"))
        review_warn(
            review, "spread",
            "cannot share a key that \"remember\" keeps on one upstream; remove one of them");
    if (key_mentions(key, "json:") && !review->settings->limits.key_body_memory)
        review_warn(review, "key",
                    "no body is read for json: while limits.key_body_memory is 0; raise that");
    if (json_array_size(json_object_get(pool, "retry_on")) && value_integer(pool, "attempts") == 1)
        review_warn(review, "retry_on",
                    "has no effect while \"attempts\" is 1; raise that, or remove \"retry_on\"");
}

/* Browsers take a Secure cookie from localhost, and what comes to loopback may come by a proxy. */
static bool serves_only_plain_http(const struct review *review)
{
    const struct settings *settings = review->settings;

    if (review->has_tls || review->has_unix || settings->trust.proxy_count)
        return false;
    for (uint32_t i = 0; i < settings->listener_count; i++) {
        struct ip ip = ip_of_socket(&settings->listeners[i].bind_to);

        if (ip_is_loopback(&ip) || settings->listeners[i].proxy_protocol)
            return false;
    }
    return true;
}

static void review_cookie(struct review *review, const json_t *cookie, const json_t *key)
{
    const char *name = value_is_on(cookie, "name") ? value_text(cookie, "name") : "ringlb";

    for (size_t i = 0; i < list_size(key); i++)
        if (span_starts_with(span_of(list_text(key, i)), SPAN("cookie:")) &&
            !strcmp(list_text(key, i) + strlen("cookie:"), name))
            review_warn(review, "affinity_cookie",
                        "overwrites the cookie %s that \"key\" reads; give it another name, or "
                        "take that cookie out of \"key\"",
                        name);
    if (value_is_on(cookie, "secure") && serves_only_plain_http(review))
        review_warn(review, "affinity_cookie.secure",
                    "browsers drop a Secure cookie over plain HTTP, and no listener has \"tls\"; "
                    "add that, or list the proxy that ends TLS in \"trusted_proxies\"");
}

struct census {
    bool has_https, has_limit, takes_keys;
    uint32_t most_requests; /* the highest `max_requests`; UINT32_MAX if one has none */
};

static void review_upstream(struct review *review, const json_t *upstream, size_t index,
                            struct census *census)
{
    const char *text = value_text(upstream, "address"), *name = value_text(upstream, "name");
    uint32_t limit = value_integer(upstream, "max_requests");
    struct problem problem;
    struct address address;
    char field[DECIMAL_MAX + sizeof("upstreams[]")];

    if (address_parse_with_port(&address, text, 0, &problem))
        return;
    census->has_https |= address.is_tls;
    census->has_limit |= limit > 0;
    census->takes_keys |=
        value_integer(upstream, "weight") && value_is(upstream, "state", "active");
    if (!limit || limit > census->most_requests)
        census->most_requests = limit ? limit : UINT32_MAX;

    snprintf(field, sizeof(field), "upstreams[%zu]", index);
    if (address.port == (address.is_tls ? HTTP_PORT : HTTPS_PORT))
        review_warn(review, field, "%s; write %s%s",
                    address.is_tls ? "would speak TLS to port 80, which is for plain HTTP"
                                   : "would speak plain HTTP to port 443, which is for TLS",
                    address.is_tls ? "http://" : "https://",
                    strstr(text, "://") ? strstr(text, "://") + strlen("://") : text);
    if (strchr(name, ',') && strchr(name, ':') && strcmp(name, text))
        review_warn(review, field,
                    "is one upstream with the name \"%s\"; give each its own entry, or its own "
                    "--upstream",
                    name);
    if (value_is_on(upstream, "backup") && value_integer(upstream, "points"))
        review_warn(review, field, "a backup is not on the ring; remove its \"points\"");
}

static void review_upstreams(struct review *review, const json_t *pool)
{
    const json_t *list = json_object_get(pool, "upstreams"),
                 *health = json_object_get(pool, "health");
    json_auto_t *floor =
        config_field_default(config_field_find(&config_pool_section, "load_floor"));
    const json_t *given_floor = json_object_get(pool, "load_floor");
    struct census census = {0};

    if (!json_array_size(list)) /* they are to come through the API */
        return;
    for (size_t i = 0; i < json_array_size(list); i++)
        review_upstream(review, json_array_get(list, i), i, &census);
    if (!census.takes_keys)
        review_warn(review, "upstreams",
                    "none is active with a weight above 0, so new clients get 503; make one so");
    needs(review, pool, "queue", census.has_limit, "an upstream with \"max_requests\"");
    if (value_is_on(pool, "load_bound") &&
        census.most_requests < json_integer_value(given_floor ? given_floor : floor))
        review_warn(review, "load_bound",
                    "is never reached, since every \"max_requests\" is below \"load_floor\"; set "
                    "\"load_floor\" below %u",
                    census.most_requests);
    review_client_tls(review, pool, "tls", census.has_https, "upstreams");
    if (census.has_https && json_is_false(json_object_get(health, "tls")) &&
        !value_is_on(health, "port"))
        review_warn(review, "health.tls",
                    "plain checks would fail on the port of an https:// upstream; give the plain "
                    "\"port\", or remove \"tls\"");
    review_upstream_addresses(review, pool);
}

static void review_health(struct review *review, const json_t *health)
{
    const json_t *statuses = json_object_get(health, "status");
    bool may_have_body = !json_array_size(statuses);

    for (size_t i = 0; i < json_array_size(statuses); i++) {
        json_int_t status = json_integer_value(json_array_get(statuses, i));

        may_have_body |= status >= 200 && status != 204 && status != 304;
    }
    if (!may_have_body && value_is_on(health, "contains"))
        review_warn(review, "health.contains",
                    "no check can pass, since the answers in \"status\" have no body; remove one "
                    "of them");
}

void review_pool(struct review *review, const json_t *pool)
{
    const json_t *key = json_object_get(pool, "key");

    review_key(review, key, "key");
    review_unread_fields(review, pool, key);
    review_choice(review, pool, key);
    if (value_is_on(pool, "affinity_cookie"))
        review_cookie(review, json_object_get(pool, "affinity_cookie"), key);
    review_upstreams(review, pool);
    review_health(review, json_object_get(pool, "health"));
    review_header_edits(review, pool);
}

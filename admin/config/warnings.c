/* Leads the review, and has the rules for the top level. */
#include "admin/config/warnings.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "admin/config/review.h"
#include "lb/base/block.h"
#include "lb/base/log.h"

void review_warn(struct review *review, const char *field, const char *format, ...)
{
    char place[CONFIG_NAME_MAX + sizeof("pools.")] = "", line[1536];
    va_list arguments;

    if (++review->warning_count > CONFIG_WARNINGS_MAX)
        return;
    if (review->pool)
        snprintf(place, sizeof(place), "pools.%s", review->pool);
    else if (review->route)
        snprintf(place, sizeof(place), "routes[%td]", review->route - review->settings->routes);

    int length = snprintf(line, sizeof(line), "%s%s%.400s: ", place, *place && field ? "." : "",
                          field ? field : "");
    va_start(arguments, format);
    vsnprintf(line + length, sizeof(line) - (size_t)length, format, arguments);
    va_end(arguments);
    json_array_append_new(review->warnings, json_string_nocheck(line));
}

bool review_is_set(const json_t *object, const struct config_section *section, const char *name)
{
    const struct config_field *field = config_field_find(section, name);
    const json_t *value = json_object_get(object, name);

    if (!value || (field->section && !json_is_object(value)))
        return false;
    if (!field->section) {
        json_auto_t *fallback = config_field_default(field);

        return fallback && !json_equal(value, fallback);
    }
    for (size_t i = 0; i < field->section->field_count; i++)
        if (review_is_set(value, field->section, field->section->fields[i].name))
            return true;
    return false;
}

void review_client_tls(struct review *review, const json_t *owner, const char *place,
                       bool has_https, const char *servers)
{
    const json_t *tls = json_object_get(owner, "tls");

    if (!has_https && review_is_set(owner, &config_pool_section, "tls"))
        review_warn(review, place,
                    "is not used, and the %s get plain HTTP; begin their addresses with https://",
                    servers);
    else if (value_is_on(tls, "ca_file") && json_is_false(json_object_get(tls, "verify")))
        review_warn(review, place,
                    "\"ca_file\" is not used while \"verify\" is false; remove one of them");
}

static void review_https_redirect(struct review *review, uint32_t index)
{
    const struct settings *settings = review->settings;
    uint16_t port = settings->listeners[index].redirect_port;
    bool is_plain = false, is_served = false, has_other = false;
    char field[64];

    for (uint32_t i = 0; i < settings->listener_count; i++) {
        bool has_port = socket_address_port(&settings->listeners[i].bind_to) == port;

        is_served |= has_port && review_listener_has_tls(review, i);
        is_plain |= has_port && !review_listener_has_tls(review, i);
        has_other |= !settings->listeners[i].redirect_port;
    }
    if (is_served || settings->trust.proxy_count)
        return;
    snprintf(field, sizeof(field), "listeners[%u].redirect_to_https", index);
    if (is_plain)
        review_warn(review, field,
                    "sends clients to port %u, where ringlb listens without TLS; give that "
                    "listener \"tls\", or name the port that has it",
                    port);
    else if (!has_other)
        review_warn(review, field,
                    "no listener serves HTTPS, so every request is redirected; add one with "
                    "\"tls\", or list the proxy that ends TLS in \"trusted_proxies\"");
}

static bool has_acme_entry(const json_t *listener)
{
    const json_t *list = json_object_get(listener, "tls");

    for (size_t i = 0; i < json_array_size(list); i++)
        if (value_is_on(json_array_get(list, i), "acme"))
            return true;
    return false;
}

static void review_acme(struct review *review)
{
    const json_t *acme = json_object_get(review->config, "acme");
    const json_t *challenges = json_object_get(acme, "challenges");
    bool is_wanted = false, has_plain = false;
    json_t *listener;
    size_t i;

    json_array_foreach (json_object_get(review->config, "listeners"), i, listener) {
        is_wanted |= has_acme_entry(listener);
        has_plain |= !review_listener_has_tls(review, i);
    }
    if (!is_wanted && value_is_on(acme, "agree_to_terms"))
        review_warn(review, "acme",
                    "no listener asks for a certificate; give one \"tls\": [{\"acme\": "
                    "[\"example.com\"]}], or use --domain");
    if (is_wanted && !has_plain && list_size(challenges) == 1 &&
        !strcmp(list_text(challenges, 0), "http-01"))
        review_warn(review, "acme.challenges",
                    "http-01 comes over plain HTTP, and every listener has TLS; add a listener on "
                    "port 80, or use tls-alpn-01");
}

static void review_etcd(struct review *review)
{
    const struct etcd_settings *etcd = &review->process->etcd;
    bool has_https = false;

    for (uint32_t i = 0; i < etcd->endpoint_count; i++)
        has_https |= span_starts_with(span_of(etcd->endpoints[i]), SPAN("https:"));
    review_client_tls(review, json_object_get(review->config, "etcd"), "etcd.tls", has_https,
                      "endpoints");
}

static void review_written_files(struct review *review)
{
    const struct process_settings *process = review->process;
    char *config_file = NULL;

    if (review->config_path && review->folder &&
        asprintf(&config_file, "%s%s", review->folder, basename(review->config_path)) < 0)
        config_file = NULL;

    const char *const files[][2] = {
        {"the config", config_file},         {"admin.token_file", process->admin.token_file},
        {"state_file", process->state_file}, {"pid_file", process->pid_file},
        {"access_log", process->access_log},
    };
    for (size_t i = 2; i < ARRAY_LENGTH(files); i++)
        for (size_t j = 0; j < i; j++)
            if (files[i][1] && files[j][1] && !strcmp(files[i][1], files[j][1]))
                review_warn(review, files[i][0],
                            "is the same file as %s, and would spoil it; give it its own",
                            files[j][0]);
    free(config_file);
}

static void review_top(struct review *review)
{
    const struct settings *settings = review->settings;

    for (uint32_t i = 0; i < settings->listener_count; i++)
        if (settings->listeners[i].redirect_port)
            review_https_redirect(review, i);
    if (!settings->trust.proxy_count &&
        review_is_set(review->config, &config_top_section, "client_ip_header"))
        review_warn(review, "client_ip_header",
                    "is read only from a trusted proxy; list yours in \"trusted_proxies\"");
    if (settings->limits.connections_per_client > settings->limits.connections)
        review_warn(review, "limits.connections_per_client",
                    "is never reached, since \"connections\" is %u for all clients; lower it",
                    settings->limits.connections);
    review_acme(review);
    review_etcd(review);
    review_written_files(review);
    review_store_addresses(review);
}

static void warn_of_unreached_pool(struct review *review)
{
    if (!strcmp(review->pool, "default"))
        review_warn(review, NULL,
                    "no request reaches it, since a route with no conditions takes them all; give "
                    "that route a condition, or remove the pool");
    else
        review_warn(review, NULL, "no request reaches it; add a route with \"pool\": \"%s\"%s",
                    review->pool,
                    json_object_get(json_object_get(review->config, "pools"), "default")
                        ? ", or remove it"
                        : ", or rename it to \"default\", which takes what no route does");
}

static void review_pools(struct review *review)
{
    json_auto_t *routed = config_routed_pools(json_object_get(review->config, "routes"));
    json_auto_t *routed_by_api =
        review->api_routes ? config_routed_pools(review->api_routes) : NULL;
    json_t *pool;

    json_object_foreach (json_object_get(review->config, "pools"), review->pool, pool) {
        if (routed && !json_object_get(routed, review->pool) &&
            !json_object_get(routed_by_api, review->pool))
            warn_of_unreached_pool(review);
        review_pool(review, pool);
    }
    review->pool = NULL;
}

static bool any_remembers(const json_t *pools)
{
    const char *name;
    json_t *pool;

    json_object_foreach ((json_t *)pools, name, pool)
        if (value_is_on(pool, "remember"))
            return true;
    return false;
}

/* A fleet's pools are in etcd, and one that has not been read from there yet may remember. */
static void review_redis(struct review *review)
{
    if (review->process->redis && !review->process->etcd.endpoint_count &&
        !any_remembers(json_object_get(review->config, "pools")) &&
        !any_remembers(review->pools_in_force))
        review_warn(review, "redis",
                    "has nothing to share, since no pool has \"remember\"; set that, or remove "
                    "\"redis\", which cookies do not need");
}

static void review_routes(struct review *review)
{
    json_t *route;
    size_t i;

    json_array_foreach (json_object_get(review->config, "routes"), i, route) {
        review->route = &review->settings->routes[i];
        review_route(review, route);
    }
    review_redirects(review);
    review_hidden_routes(review);
    review->route = NULL;
}

static void survey(struct review *review)
{
    const struct settings *settings = review->settings;

    for (uint32_t i = 0; i < settings->listener_count; i++) {
        review->has_tls |= review_listener_has_tls(review, i);
        review->has_unix |= settings->listeners[i].bind_to.any.sa_family == AF_UNIX;
        review->has_client_ca |= review->process->listener_tls[i].client_ca_file != NULL;
    }
    for (uint32_t i = 0; i < settings->route_count; i++) {
        const char *pool = settings->routes[i].pool;

        if (pool && !json_object_get(review->routes_by_pool, pool))
            json_object_set_new(review->routes_by_pool, pool, json_array());
        if (pool)
            json_array_append_new(json_object_get(review->routes_by_pool, pool), json_integer(i));
    }
    review_learn_own_addresses(review);
}

/* Each is made of no more of the config than it needs, since making it copies all that it gets. */
static bool make_settings(struct review *review)
{
    json_auto_t *part = json_copy((json_t *)review->config);
    struct problem problem;

    if (json_object_del(part, "pools") ||
        config_settings_new(&review->settings, part, review->config_path, &problem))
        return false;
    json_object_del(part, "routes");
    return !process_settings_new(&review->process, part, review->config_path, &problem);
}

json_t *config_warnings(const json_t *config, const char *config_path, const json_t *in_force)
{
    const json_t *routes = json_object_get(config, "routes");
    const json_t *api_routes = json_object_get(in_force, "routes");
    bool are_own = routes ? json_equal(routes, api_routes) : !json_array_size(api_routes);
    struct review review = {
        .config = config,
        .config_path = config_path,
        .api_routes = are_own ? NULL : api_routes,
        .pools_in_force = json_object_get(in_force, "pools"),
        .warnings = json_array(),
        .routes_by_pool = json_object(),
        .folder = config_folder_of(config_path),
    };

    if (review.routes_by_pool && make_settings(&review)) {
        survey(&review);
        review_top(&review);
        review_pools(&review);
        review_redis(&review);
        review_routes(&review);
    }
    block_cache_clear(); /* nothing trims this thread's */
    if (review.warning_count > CONFIG_WARNINGS_MAX)
        json_array_append_new(
            review.warnings,
            json_sprintf("and %zu more warnings", review.warning_count - CONFIG_WARNINGS_MAX));
    if (review.interfaces)
        freeifaddrs(review.interfaces);
    free(review.folder);
    json_decref(review.routes_by_pool);
    process_settings_free(review.process);
    settings_free(review.settings);
    return review.warnings;
}

void config_log_warnings(const json_t *config, const char *config_path, const json_t *in_force)
{
    json_auto_t *warnings = config_warnings(config, config_path, in_force);

    for (size_t i = 0; i < json_array_size(warnings); i++)
        log_warning("%s%s%s", config_path ? config_path : "", config_path ? ": " : "",
                    list_text(warnings, i));
}

/* Addresses in the config at which ringlb itself would answer. */
#include <stdio.h>
#include <strings.h>
#include <unistd.h>

#include "admin/config/review.h"

static void note_port(struct review *review, const struct socket_address *address)
{
    uint16_t port = socket_address_port(address);

    if (port)
        review->own_ports[port / 8] |= (uint8_t)(1 << port % 8);
}

void review_learn_own_addresses(struct review *review)
{
    for (uint32_t i = 0; i < review->settings->listener_count; i++)
        note_port(review, &review->settings->listeners[i].bind_to);
    note_port(review, &review->process->admin.bind_to);
    if (getifaddrs(&review->interfaces))
        review->interfaces = NULL;
}

static bool is_any(const struct ip *ip)
{
    return !memcmp(ip->bytes, &in6addr_any, sizeof(ip->bytes));
}

static bool is_this_machine(const struct review *review, const struct ip *ip)
{
    for (const struct ifaddrs *each = review->interfaces; each; each = each->ifa_next) {
        struct socket_address address = {0};

        if (!each->ifa_addr || each->ifa_addr->sa_family != ip->family)
            continue;
        memcpy(&address, each->ifa_addr,
               ip->family == AF_INET ? sizeof(address.v4) : sizeof(address.v6));

        struct ip own = ip_of_socket(&address);
        if (!memcmp(&own, ip, sizeof(own)))
            return true;
    }
    return ip_is_loopback(ip);
}

static bool reaches(const struct socket_address *target, bool is_local,
                    const struct socket_address *bound)
{
    struct ip ip = ip_of_socket(bound);

    if (socket_address_equal(target, bound))
        return true;
    return is_local && ip.family != AF_UNSPEC && is_any(&ip) &&
           socket_address_port(target) == socket_address_port(bound) &&
           (ip.family == AF_INET6 || target->any.sa_family == AF_INET);
}

static int find_socket(const struct review *review, const struct socket_address *target)
{
    struct ip ip = ip_of_socket(target);
    bool is_local = ip.family != AF_UNSPEC && is_this_machine(review, &ip);

    for (uint32_t i = 0; i < review->settings->listener_count; i++)
        if (reaches(target, is_local, &review->settings->listeners[i].bind_to))
            return (int)i;
    return reaches(target, is_local, &review->process->admin.bind_to) ? OWN_ADMIN : OWN_NONE;
}

static bool names_this_machine(const char *host)
{
    char own[HOST_NAME_LENGTH_MAX + 1] = "";

    return !strcasecmp(host, "localhost") ||
           (!gethostname(own, sizeof(own) - 1) && !strcasecmp(host, own));
}

int review_find_own(const struct review *review, const struct address *address)
{
    struct ip ip = ip_of_socket(&address->socket);

    if (!address->is_name && ip.family == AF_UNSPEC)
        return find_socket(review, &address->socket);
    if (!(review->own_ports[address->port / 8] >> address->port % 8 & 1) ||
        (address->is_name && !names_this_machine(address->host)))
        return OWN_NONE;
    if (address->is_name || is_any(&ip)) /* a connection to 0.0.0.0 goes to loopback */
        ip_parse(&ip, ip.family == AF_INET6 ? SPAN("::1") : SPAN("127.0.0.1"));

    struct socket_address target = socket_address_of_ip(&ip, address->port);
    return find_socket(review, &target);
}

/* A unix socket's path starts at the config's folder. */
static bool read_address(const struct review *review, struct address *out, const char *text)
{
    char absolute[CONFIG_TEXT_MAX];
    struct problem problem;

    if (span_starts_with(span_of(text), SPAN("unix:")) && text[strlen("unix:")] != '/' &&
        review->folder) {
        snprintf(absolute, sizeof(absolute), "unix:%s%s", review->folder, text + strlen("unix:"));
        text = absolute;
    }
    return !address_parse_with_port(out, text, 0, &problem);
}

static bool names_listener(const struct route_settings *route, uint64_t id)
{
    for (uint32_t i = 0; i < route->conditions.listener_count; i++)
        if (route->conditions.listeners[i] == id)
            return true;
    return false;
}

/* One process may be two tiers, if its routes give the inner listener's requests to others. */
static bool is_inner_tier(struct review *review, const struct listener_settings *listener)
{
    const struct settings *settings = review->settings;
    bool is_open = !strcmp(review->pool, "default"), has_own_route = false;

    if (!listener->name)
        return false;
    if (!review_can_afford(review, settings->route_count))
        return true;
    for (uint32_t i = 0; i < settings->route_count; i++) {
        const struct route_settings *route = &settings->routes[i];
        bool leads_here = route->pool && !strcmp(route->pool, review->pool);

        if (leads_here && names_listener(route, listener->id))
            return false;
        has_own_route |= names_listener(route, listener->id);
        is_open |= leads_here && !route->conditions.listener_count;
    }
    return has_own_route || !is_open;
}

/* With a token, a route to the admin API is a way to publish it. */
static void review_upstream_address(struct review *review, int own, size_t index, const char *text)
{
    char field[DECIMAL_MAX + sizeof("upstreams[]")];
    bool has_token = review->process->admin.token_file != NULL;

    snprintf(field, sizeof(field), "upstreams[%zu]", index);
    if (own == OWN_ADMIN && (!has_token || !strcmp(review->pool, "default")))
        review_warn(review, field,
                    "%s is ringlb's own admin API, which clients would reach%s; give your "
                    "application's address",
                    text, has_token ? "" : " with no token");
    else if (own >= 0 && !is_inner_tier(review, &review->settings->listeners[own]))
        review_warn(review, field,
                    "%s is ringlb's own listeners[%d], so requests would go round in a loop; give "
                    "your application's address, or listen on another port",
                    text, own);
}

void review_upstream_addresses(struct review *review, const json_t *pool)
{
    uint32_t health_port = value_integer(json_object_get(pool, "health"), "port");
    struct address address;
    json_t *upstream;
    size_t i;

    json_array_foreach (json_object_get(pool, "upstreams"), i, upstream) {
        const char *text = value_text(upstream, "address");

        if (!read_address(review, &address, text))
            continue;
        review_upstream_address(review, review_find_own(review, &address), i, text);
        address.port = (uint16_t)health_port;
        if (health_port && address.host[0] && review_find_own(review, &address) != OWN_NONE) {
            review_warn(review, "health.port",
                        "ringlb would check itself there, and not %s; give the upstream's port",
                        text);
            health_port = 0;
        }
    }
}

static void review_store(struct review *review, const char *text, const char *field)
{
    struct address address;

    if (text && read_address(review, &address, text) &&
        review_find_own(review, &address) != OWN_NONE)
        review_warn(review, field, "%s is ringlb's own address; give the server's", text);
}

void review_store_addresses(struct review *review)
{
    const struct etcd_settings *etcd = &review->process->etcd;

    for (uint32_t i = 0; i < etcd->endpoint_count; i++)
        review_store(review, etcd->endpoints[i], "etcd.endpoints");
    review_store(review, value_text(json_object_get(review->config, "redis"), "address"),
                 "redis.address");
}

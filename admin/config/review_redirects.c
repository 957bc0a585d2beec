/* Redirects that never end. A made-up request is sent through the real routing, and followed as a
 * browser would follow it, for as long as it is sure to come back to this process. */
#include <stdio.h>
#include <strings.h>

#include "admin/config/review.h"
#include "lb/routing/routes.h"

#define HOPS_MAX 10
#define HOP_WORK 100
#define URL_MAX 2048

struct browser {
    struct review *review;
    const struct routes *routes;
    struct span method;
    char host[HOST_NAME_LENGTH_MAX + sizeof("[]")], target[URL_MAX];
    int listener; /* or OWN_NONE or OWN_ADMIN */
    bool is_host_ours;
};

static bool has_acme_name(struct review *review, size_t index, const char *host)
{
    const json_t *listener = json_array_get(json_object_get(review->config, "listeners"), index);
    json_t *entry;
    size_t i;

    json_array_foreach (json_object_get(listener, "tls"), i, entry) {
        const json_t *names = json_object_get(entry, "acme");

        for (size_t j = 0; j < list_size(names) && review_can_afford(review, 1); j++)
            if (!strcasecmp(list_text(names, j), host))
                return true;
    }
    return false;
}

/* Ports 80 and 443 are taken to be forwarded to the only listener of their kind. */
static int listener_for(struct review *review, bool is_tls, uint16_t port)
{
    const struct settings *settings = review->settings;
    int only = OWN_NONE, count = 0;

    review_can_afford(review, settings->listener_count);
    for (uint32_t i = 0; i < settings->listener_count; i++) {
        if (review_listener_has_tls(review, i) != is_tls)
            continue;
        if (socket_address_port(&settings->listeners[i].bind_to) == port)
            return (int)i;
        only = (int)i;
        count++;
    }
    return count == 1 && port == (is_tls ? 443 : 80) ? only : OWN_NONE;
}

static void go_to_origin(struct browser *browser, const char *origin)
{
    struct review *review = browser->review;
    struct address address;
    struct problem problem;

    browser->listener = OWN_NONE;
    if (address_parse(&address, origin, &problem))
        return;

    int own = review_find_own(review, &address);
    bool is_same = !strcasecmp(address.host, browser->host);
    if (own != OWN_NONE || address.is_name)
        browser->listener =
            own != OWN_NONE ? own : listener_for(review, address.is_tls, address.port);
    browser->is_host_ours =
        is_same || own != OWN_NONE ||
        (browser->listener >= 0 && has_acme_name(review, (size_t)browser->listener, address.host));
    snprintf(browser->host, sizeof(browser->host), strchr(address.host, ':') ? "[%s]" : "%s",
             address.host);
}

static void go_to(struct browser *browser, struct span location)
{
    char url[URL_MAX], origin[URL_MAX];

    snprintf(url, sizeof(url), "%.*s", (int)location.len, location.ptr);
    url[strcspn(url, "#")] = '\0';

    const char *slashes = strstr(url, "://"), *rest = url;
    if (url[0] != '/' && slashes) {
        rest = slashes + strlen("://") + strcspn(slashes + strlen("://"), "/?");
        snprintf(origin, sizeof(origin), "%.*s", (int)(rest - url), url);
        go_to_origin(browser, origin);
    } else if (url[0] != '/' || url[1] == '/') {
        browser->listener = OWN_NONE;
    }
    snprintf(browser->target, sizeof(browser->target), "%s%.*s", *rest == '/' ? "" : "/",
             URL_MAX - 2, rest);
}

/* Returns the route that redirected the browser, or NULL if none did. */
static const struct route_settings *visit(struct browser *browser, struct head *request)
{
    struct review *review = browser->review;
    struct ip client = {AF_INET, {192, 0, 2, 1}};
    struct regex_budget budget = {0};
    struct route_match match;
    struct span location;

    request->method = browser->method;
    request->authority = span_of(browser->host);
    request->target = span_of(browser->target);
    routes_match(&match, browser->routes,
                 &(struct route_query){request, &client,
                                       review->settings->listeners[browser->listener].id, &budget});

    const struct route_settings *route = match.route;
    if (!review_can_afford(review, HOP_WORK + budget.spent) || match.fault != FAULT_NONE ||
        !route || route->action != ACTION_REDIRECT ||
        (!browser->is_host_ours && span_equal(route->hosts.items[0], SPAN("*"))))
        return NULL;

    struct template_input input = {
        .request = request,
        .client = &client,
        .is_https = review_listener_has_tls(review, (size_t)browser->listener),
        .captures = route->regex ? &match.captures : NULL,
    };
    if (template_render(route->target, &input, request, &location) != TEMPLATE_DONE)
        return NULL;
    if (route->page.status <= 303)
        browser->method = SPAN("GET");
    go_to(browser, location);
    return route;
}

static const struct route_settings *hop(struct browser *browser)
{
    const struct listener_settings *listeners = browser->review->settings->listeners;

    if (browser->listener >= 0 && listeners[browser->listener].redirect_port)
        browser->listener =
            listener_for(browser->review, true, listeners[browser->listener].redirect_port);

    struct head *request = browser->listener >= 0 ? head_new(0, 0) : NULL;
    const struct route_settings *route = request ? visit(browser, request) : NULL;
    head_free(request);
    return route;
}

static int first_listener(struct review *review)
{
    const struct route_conditions *conditions = &review->route->conditions;

    for (uint32_t i = 0; i < review->settings->listener_count && review_can_afford(review, 1); i++)
        if (!conditions->listener_count ||
            review->settings->listeners[i].id == conditions->listeners[0])
            return (int)i;
    return OWN_NONE;
}

/* Whether the route under review takes that path, so that no other need be tried. */
static bool follow(struct review *review, const struct routes *routes, struct span path,
                   const char *suffix)
{
    const struct route_settings *route = review->route, *next = NULL, *last;
    const char *host = route->hosts.items[0].ptr;
    struct browser browser = {
        .review = review,
        .routes = routes,
        .method =
            route->conditions.methods.count ? route->conditions.methods.items[0] : SPAN("GET"),
        .listener = first_listener(review),
        .is_host_ours = true,
    };

    snprintf(browser.host, sizeof(browser.host), "%s%s", *host == '*' ? "any-host" : "",
             host + (*host == '*'));
    snprintf(browser.target, sizeof(browser.target), "%.*s%s", (int)path.len, path.ptr, suffix);
    if (*browser.target != '/' || hop(&browser) != route)
        return false;
    if (browser.listener == OWN_ADMIN)
        review_warn(review, "redirect",
                    "sends clients to ringlb's own admin API; give your application's URL");
    for (int i = 0; i < HOPS_MAX; i++) {
        if (!(last = hop(&browser)))
            return true;
        next = next ? next : last;
    }
    if (next == route)
        review_warn(review, "redirect",
                    "leads back to this route, so browsers would loop; give the route a \"host\", "
                    "\"path\" or \"listener\" that its target does not have");
    else
        review_warn(review, "redirect",
                    "leads to routes[%td] and on to further redirects without end; let one of "
                    "them lead to a pool",
                    next - review->settings->routes);
    return true;
}

static void review_redirect(struct review *review, const struct routes *routes, const json_t *given)
{
    static const char *const suffixes[] = {"", "/", "x", "/x", "1"}; /* guesses, for a regex */
    const char *to = value_text(json_object_get(given, "redirect"), "to");

    for (size_t i = 0; i < ARRAY_LENGTH(suffixes); i++)
        if (follow(review, routes, review->route->paths.items[0], suffixes[i]))
            return;
    if (!strchr(to, '{'))
        follow(review, routes, span_of(to), "");
}

void review_redirects(struct review *review)
{
    const struct settings *settings = review->settings;
    struct routes routes = {0};
    bool has_index = false;

    for (uint32_t i = 0; i < settings->route_count && review_can_afford(review, 1); i++) {
        review->route = &settings->routes[i];
        if (review->route->action != ACTION_REDIRECT)
            continue;
        if (!has_index && routes_init(&routes, settings) < 0)
            break;
        has_index = true;
        review_redirect(review, &routes,
                        json_array_get(json_object_get(review->config, "routes"), i));
    }
    routes_deinit(&routes);
}

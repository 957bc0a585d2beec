/* A site is its settings, and the index of their routes. */
#include "lb/snapshot/site.h"

#include <errno.h>
#include <stdlib.h>

#include "lb/base/seed.h"

int site_new(struct site **out, struct settings *settings)
{
    struct site *site = malloc(sizeof(*site));

    if (!site) {
        settings_free(settings);
        return -ENOMEM;
    }
    *site = (struct site){.references = 1, .settings = settings};
    if (routes_init(&site->routes, settings) < 0) {
        site_unref(site);
        return -ENOMEM;
    }
    *out = site;
    return 0;
}

int site_carry_on(struct site *site, const struct site *previous, unsigned worker_count)
{
    uint32_t keys = site->settings->limits.rate_limit_keys;

    if (route_counts_init(&site->counts, site->settings, previous ? &previous->counts : NULL,
                          worker_count) < 0)
        return -ENOMEM;
    if (!site->routes.has_rate_limits)
        return 0;
    if (previous && previous->buckets && previous->settings->limits.rate_limit_keys == keys) {
        site->buckets = buckets_ref(previous->buckets);
        return 0;
    }
    site->buckets = buckets_new(keys, seed_new());
    return site->buckets ? 0 : -ENOMEM;
}

struct site *site_ref(const struct site *site)
{
    struct site *counted = (struct site *)site;

    atomic_fetch_add_explicit(&counted->references, 1, memory_order_relaxed);
    return counted;
}

void site_unref(struct site *site)
{
    if (!site || atomic_fetch_sub(&site->references, 1) > 1)
        return;
    buckets_unref(site->buckets);
    route_counts_deinit(&site->counts);
    routes_deinit(&site->routes);
    settings_free(site->settings);
    free(site);
}

/* One pass over a config in search of warnings. A rule that runs out of memory or work says
 * nothing. Private to this folder. */
#pragma once

#include <ifaddrs.h>

#include "admin/config/route_rules.h"
#include "admin/config/values.h"

#define REVIEW_WORK_MAX 20000000 /* for the rules that compare each with each: well under 1 s */

struct review {
    const json_t *config, *api_routes, *pools_in_force;
    const char *config_path;
    struct settings *settings;
    struct process_settings *process;
    bool has_tls, has_unix, has_client_ca; /* on some listener */

    /* What review_warn() speaks of: a pool, else a route, else the top level. */
    const char *pool;
    const struct route_settings *route;

    json_t *warnings;
    size_t warning_count, work;

    json_t *routes_by_pool; /* {NAME: [index, ...]} */
    uint8_t own_ports[(UINT16_MAX + 1) / 8];
    struct ifaddrs *interfaces;
    char *folder;
};

/* `field` is relative to the pool or the route, and may be NULL. */
void review_warn(struct review *review, const char *field, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

static inline bool review_can_afford(struct review *review, size_t work)
{
    return (review->work += work) <= REVIEW_WORK_MAX;
}

static inline bool review_listener_has_tls(const struct review *review, size_t index)
{
    return review->process->listener_tls[index].count > 0;
}

/* Whether the field says something other than its default, which an exported config spells out. */
bool review_is_set(const json_t *object, const struct config_section *section, const char *name);

/* Of the `tls` in a pool or in `etcd`. `place` is that field; `servers` says whom it is for. */
void review_client_tls(struct review *review, const json_t *owner, const char *place,
                       bool has_https, const char *servers);

void review_pool(struct review *review, const json_t *pool);
void review_route(struct review *review, const json_t *route);
void review_hidden_routes(struct review *review);
void review_redirects(struct review *review);

/* review_templates.c, for the pool or the route under review. */
void review_key(struct review *review, const json_t *key, const char *field);
void review_template(struct review *review, const char *text, const char *field);
void review_header_edits(struct review *review, const json_t *owner);

/* The index of the first source that every request has, or -1. */
int review_certain_source(const struct review *review, const json_t *key);

/* review_addresses.c */
#define OWN_NONE (-1)
#define OWN_ADMIN (-2)

void review_learn_own_addresses(struct review *review);

/* Which of this process's sockets a connection to `address` would reach: a listener's index, or one
 * of the above. Resolves no name but localhost and this machine's. */
int review_find_own(const struct review *review, const struct address *address);
void review_upstream_addresses(struct review *review, const json_t *pool);
void review_store_addresses(struct review *review);

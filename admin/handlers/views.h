/* Pools and upstreams as the API shows them. Each function returns NULL when memory is out. */
#pragma once

#include "admin/control/control.h"
#include "lb/pool/recent.h"

/* One object with the fields of both, which it takes. Either may be NULL, and then so is that. */
json_t *view_join(json_t *first, json_t *second);

/* A pool's fields with their defaults, its generation, digest and trouble. That takes two steps, of
 * which the second can run on any thread. */
json_t *view_outline_pool(const struct control *control, const struct pool *pool);
json_t *view_pool(const json_t *outline);

/* Every member with its health and use, in order. Members found in DNS have `origin`. */
json_t *view_members(const struct control *control, const struct pool *pool);
json_t *view_member(const struct control *control, const struct pool *pool,
                    const struct member *member);

/* {recent_requests, error_rate, latency_ms} */
json_t *view_recent(const struct upstream_recent *recent);

/* An upstream of the config that has `dns`, with the names of its `members`. */
json_t *view_dns_upstream(const struct pool *pool, json_t *upstream);

/* Removes what the views add to an upstream's own fields, so that a view can be sent back. */
void view_strip(json_t *upstream);

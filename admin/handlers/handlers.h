/* The routes under /v1/pools, /v1/routes, /v1/events and /v1/certificates, one table for each file
 * of this folder. For the control thread. */
#pragma once

#include "admin/api/api.h"

/* These need no context. */
extern const struct api_route pool_routes[], upstream_routes[], lookup_routes[], ring_routes[],
    hot_key_routes[], rebalance_routes[], routing_routes[], explain_routes[], recent_routes[];

extern const struct api_route balance_routes[];
extern const struct api_route certificate_routes[];

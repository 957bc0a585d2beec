/* GET /v1/fleet: each instance keeps its generations and digests in etcd under a lease, and any
 * of them can list all. Without etcd, the fleet is this instance alone. For the control thread. */
#pragma once

#include "admin/api/api.h"
#include "admin/config/config.h"

struct fleet;

extern const struct api_route fleet_routes[]; /* their context is the fleet */

/* After the first snapshot. Borrows `control`, and `settings` until the loop has ended. `admin`
 * is the address that the admin API is bound to. Returns 0, or -errno with a problem. */
int fleet_new(struct fleet **out, struct control *control, const struct etcd_settings *settings,
              const struct socket_address *admin, struct problem *problem);

/* This process's `id` and `name`, among other fields. Borrowed. */
const json_t *fleet_identity(const struct fleet *fleet);

/* Reads the instances' records from etcd, and calls `done` once: with a borrowed list of them, or
 * with NULL on failure. Without etcd it does nothing. */
void fleet_list(struct fleet *fleet, void (*done)(void *context, const json_t *instances),
                void *context);

/* Answers the requests that wait, so call it before the API is freed. The loop must then run until
 * it is idle, which takes at most a second: the lease is given back. Accepts NULL. */
void fleet_free(struct fleet *fleet);

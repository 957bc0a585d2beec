/* The data plane as the control thread sees it. Every function is for that thread. */
#pragma once

#include <uv.h>

#include "lb/channel/stats.h"
#include "lb/snapshot/snapshot.h"

#define WORKERS_MAX 256

struct access_log;
struct balancer;
struct redis_settings;
struct sampler;
struct shared_keys;

/* Starts the workers, which idle until the first snapshot. Borrows `control_loop` and
 * `access_log`. The caller must ignore SIGPIPE. Returns 0 or -errno. */
int balancer_new(struct balancer **out, uv_loop_t *control_loop, unsigned worker_count,
                 struct access_log *access_log);

/* Before the first snapshot: shares remembered keys through Redis. Borrows `settings`; NULL does
 * nothing. Returns 0, or -errno with a problem. */
int balancer_share_keys(struct balancer *balancer, const struct redis_settings *settings,
                        struct problem *problem);
struct shared_keys *balancer_shared_keys(const struct balancer *balancer); /* or NULL */

/* Activates `snapshot` and takes a reference to it. Every request that begins after the return
 * uses it. Workers accept on its listeners, and let go of the others. Cannot fail. */
void balancer_publish(struct balancer *balancer, struct snapshot *snapshot);

/* Has `notify`, which may be NULL, called on the control loop after an upstream has become a
 * suspect or been ejected. Calls coalesce. */
void balancer_on_suspect(struct balancer *balancer, void (*notify)(void *context), void *context);

/* Stops accepting and lets go of the listening sockets. Idle clients may send one more request
 * for `idle_grace_ms`; whatever is left after `deadline_ms` is cut off. Calls `done` on the
 * control loop when every worker has finished. A second call can only bring the deadline nearer. */
void balancer_drain(struct balancer *balancer, uint32_t idle_grace_ms, uint32_t deadline_ms,
                    void (*done)(void *context), void *context);

/* Cuts off what is left and joins the workers. The control loop must run once more, to close a
 * handle. Accepts NULL. */
void balancer_free(struct balancer *balancer);

unsigned balancer_worker_count(const struct balancer *balancer);
const struct worker_stats *balancer_stats(const struct balancer *balancer, unsigned worker);
struct sampler *balancer_sampler(const struct balancer *balancer, unsigned worker);

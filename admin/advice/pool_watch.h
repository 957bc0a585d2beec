/* Gathers the workers' observations by pool, and keeps each pool's advice. A pool has no memory
 * here until it is sampled. For the control thread. */
#pragma once

#include "admin/control/control.h"

struct pool_watch;

/* After the first snapshot. Borrows `control`. Returns 0 or -ENOMEM. */
int pool_watch_new(struct pool_watch **out, struct control *control);
void pool_watch_free(struct pool_watch *watch); /* accepts NULL */

/* Reads what the workers have sampled, and judges a bounded number of the pools that have news. */
void pool_watch_update(struct pool_watch *watch);

/* Call now and then: lets advice grow stale, and forgets pools that have long been idle. */
void pool_watch_sweep(struct pool_watch *watch);

void pool_watch_list(const struct pool_watch *watch, json_t **list); /* as board_list() */

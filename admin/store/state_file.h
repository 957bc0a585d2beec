/* The store for one instance: a JSON file, replaced whole and synced before a commit ends. A lock
 * on PATH.lock keeps other processes out. A load ends before it returns. A commit is written
 * on another thread; of several that wait, only the last is, and it answers for them all. */
#pragma once

#include <uv.h>

#include "admin/store/store.h"

/* `inherited_lock` is the old process's, or -1; it is taken. A folder that cannot be written to
 * fails commits, not this. Returns 0, or -errno with a problem. */
int state_file_new(struct store **out, uv_loop_t *loop, const char *path, int inherited_lock,
                   struct problem *problem);

/* Takes no lock and writes nothing. *out is NULL if there is no file. Returns as above. */
int state_file_read(json_t **out, const char *path, struct problem *problem);

/* For another process that is to take the file over: waits until every commit has been written, and
 * returns the descriptor that holds the lock, or -1. */
int state_file_hand_over(struct store *store);

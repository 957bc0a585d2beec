/* Writing files so that a reader, or a crash, finds the old content or the new and nothing else.
 * Each function returns 0 or -errno. */
#pragma once

#include <sys/types.h>

#include "lb/base/span.h"

int file_write_all(int fd, struct span bytes);

/* Writes and syncs PATH.tmp, then renames it. On failure `path` is as it was. `mode` is for a new
 * file; one that exists keeps its own. */
int file_replace(const char *path, struct span content, mode_t mode);
int file_replace_private(const char *path, struct span content); /* always with mode 0600 */

/* Makes the rename itself survive a loss of power. */
int file_sync_folder(const char *path);

/* Files whose first line is a password or a key. */
#pragma once

#include "lb/base/problem.h"

/* Gives the first line without its end, cut to fit `size`, and returns its length. Else returns
 * -errno, with a problem about `field`. */
int secret_file_read(char *out, size_t size, const char *path, const char *field,
                     struct problem *problem);

/* The forms of etcd's JSON gateway: keys and values are base64, 64-bit numbers are strings, and a
 * field whose value is zero, false or empty is left out. Pure. Each function that returns JSON
 * gives a new reference, or NULL when memory is out. */
#pragma once

#include <jansson.h>
#include <stdint.h>

#include "lb/base/span.h"

json_t *etcd_encode(struct span bytes);
json_t *etcd_decode(const json_t *encoded); /* any bytes, as a string; empty if not base64 */
json_t *etcd_key(const char *prefix, const char *name);

/* The first key after all that begin with `prefix` and `folder`, which ends with a slash. */
json_t *etcd_folder_end(const char *prefix, const char *folder);

json_t *etcd_value(const json_t *value);

/* A key or a value as a string, which need not be UTF-8; NULL also when it is empty or has a NUL.
 */
json_t *etcd_read_text(const json_t *encoded);

/* The value in a key-value pair; NULL also when it is not JSON. */
json_t *etcd_read_value(const json_t *pair);

json_t *etcd_number(int64_t number);
int64_t etcd_read_number(const json_t *object, const char *field); /* 0 when absent */
int64_t etcd_revision(const json_t *reply);                        /* etcd's, when it answered */

/* The reply to the range request at `index` of a transaction. Borrowed; NULL if there is none. */
json_t *etcd_range_reply(const json_t *transaction_reply, size_t index);

json_t *etcd_first_pair(const json_t *range_reply); /* borrowed; NULL when there is none */

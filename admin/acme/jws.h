/* Account keys, as JWKs, and what is signed with them. Each function that returns JSON gives a new
 * reference, or NULL on failure. libjose_load() must have succeeded. */
#pragma once

#include <jansson.h>

#include "lb/base/problem.h"

json_t *jws_new_key(void); /* for ES256 */

/* The body of a request: RFC 8555, 6.2. With no `account` URL it carries the public key. With no
 * `payload` it is a POST-as-GET. */
json_t *jws_sign(const json_t *key, const char *account, const char *url, const char *nonce,
                 const json_t *payload);

json_t *jws_key_authorization(const json_t *key, const char *token); /* RFC 8555, 8.1 */

/* Reads an external account's HMAC key. Returns 0, or -errno with a problem. */
int jws_read_secret(json_t **out, const char *path, struct problem *problem);

/* The value of externalAccountBinding: RFC 8555, 7.3.4. */
json_t *jws_bind(const json_t *key, const char *key_id, const json_t *secret, const char *url);

/* Certificates' keys, signing requests, and what we read in a certificate. PEM comes and goes as
 * text. Each function that returns JSON gives a new string, or NULL on failure. Those that give
 * base64url need libjose_load() to have succeeded. */
#pragma once

#include <jansson.h>
#include <stdint.h>

#include "lb/base/problem.h"

json_t *x509_new_key(void); /* ECDSA on P-256 */

json_t *x509_request(const char *key, const json_t *names); /* DER in base64url */

struct validity {
    int64_t starts_ms, expires_ms;
};

/* Checks that the chain begins with a certificate for `key` and all of `names`, and holds only
 * certificates (RFC 8555, 11.4). Returns 0, or -EPROTO with a problem. */
int x509_check_chain(struct validity *out, const char *chain, const char *key, const json_t *names,
                     struct problem *problem);

json_t *x509_renewal_id(const char *chain); /* RFC 9773, 4.1 */

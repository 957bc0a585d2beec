/* The functions of libjose that we use. It sets OpenSSL up as it loads, which makes megabytes
 * resident, so it is not linked but loaded once a config asks for ACME. */
#pragma once

#include <jose/jose.h>

#include "lb/base/problem.h"

struct libjose {
    __typeof__(jose_b64_dec_buf) *b64_dec_buf;
    __typeof__(jose_b64_enc) *b64_enc;
    __typeof__(jose_b64_enc_dump) *b64_enc_dump;
    __typeof__(jose_jwk_gen) *jwk_gen;
    __typeof__(jose_jwk_thp) *jwk_thp;
    __typeof__(jose_jws_sig) *jws_sig;
};

extern struct libjose libjose; /* set by the first load that succeeds, and read-only from then on */

/* For one thread at a time. Returns 0, or -ELIBACC with a problem; a later call tries again. */
int libjose_load(struct problem *problem);

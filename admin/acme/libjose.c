/* It is never unloaded. debian/control and packaging/container/gather.sh name the library too,
 * since no tool can see in the binary that it is needed. */
#include "admin/acme/libjose.h"

#include <dlfcn.h>
#include <stdbool.h>

#define SONAME "libjose.so.0"

/* ISO C has no conversion from what dlsym() returns to a function pointer; POSIX has. */
#define FIND(name) (found.name = __extension__(__typeof__(found.name)) dlsym(handle, "jose_" #name))

struct libjose libjose;

int libjose_load(struct problem *problem)
{
    static bool is_loaded;
    struct libjose found;

    if (is_loaded)
        return 0;

    void *handle = dlopen(SONAME, RTLD_NOW);
    if (!handle || !FIND(b64_dec_buf) || !FIND(b64_enc) || !FIND(b64_enc_dump) || !FIND(jwk_gen) ||
        !FIND(jwk_thp) || !FIND(jws_sig))
        return problem_set(problem, -ELIBACC, "acme",
                           "needs libjose (Debian's package libjose0), which cannot be loaded: %s",
                           dlerror());
    libjose = found;
    is_loaded = true;
    return 0;
}

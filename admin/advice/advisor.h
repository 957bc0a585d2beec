/* GET /v1/advice, and the timer that keeps it current. For the control thread. */
#pragma once

#include "admin/api/api.h"
#include "admin/fleet/fleet.h"

struct advisor;

extern const struct api_route advice_routes[]; /* their context is the advisor */

/* All is borrowed. */
struct advisor_sources {
    struct control *control;
    struct fleet *fleet;
    const struct tls_context *(*admin_tls)(void *context); /* may give NULL */
    void *context;
};

/* After the first snapshot. Returns 0 or -ENOMEM. */
int advisor_new(struct advisor **out, const struct advisor_sources *sources);

/* After the fleet and the API have been freed, before the loop runs again. Accepts NULL. */
void advisor_free(struct advisor *advisor);

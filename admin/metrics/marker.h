/* The timer behind lb/pool/recent.h. For the control thread. */
#pragma once

#include "admin/control/control.h"

struct marker;

/* After the first snapshot. Borrows `control`. Returns 0 or -ENOMEM. */
int marker_new(struct marker **out, struct control *control);
void marker_free(struct marker *marker); /* accepts NULL */

/* A round over many pools is cut into turns, so that it does not hold up the control loop. */
#include "admin/metrics/marker.h"

#include <errno.h>

#include "admin/base/timer.h"
#include "lb/pool/recent.h"

#define SLOTS_PER_TURN 20000
#define TURN_MS 1

struct marker {
    uv_timer_t timer;
    struct control *control;
    struct snapshot *snapshot; /* one reference, during a round */
    uint32_t next_pool;
};

static void on_turn(uv_timer_t *timer)
{
    struct marker *marker = timer->data;

    if (!marker->snapshot) {
        marker->snapshot = snapshot_ref(control_snapshot(marker->control));
        marker->next_pool = 0;
    }
    for (size_t slots = 0; marker->next_pool < marker->snapshot->pool_count;) {
        if (slots >= SLOTS_PER_TURN) {
            uv_timer_start(timer, on_turn, TURN_MS, 0);
            return;
        }
        const struct pool *pool = marker->snapshot->pools[marker->next_pool++];

        recent_mark(pool);
        slots += ((size_t)pool->member_count + 1) * pool->record->worker_count;
    }
    snapshot_unref(marker->snapshot);
    marker->snapshot = NULL;
    uv_timer_start(timer, on_turn, RECENT_MARK_MS, 0);
}

int marker_new(struct marker **out, struct control *control)
{
    struct marker *marker = calloc(1, sizeof(*marker));

    if (!marker)
        return -ENOMEM;
    marker->control = control;
    uv_timer_init(control_loop(control), &marker->timer);
    marker->timer.data = marker;
    uv_timer_start(&marker->timer, on_turn, RECENT_MARK_MS, 0);
    *out = marker;
    return 0;
}

void marker_free(struct marker *marker)
{
    if (!marker)
        return;
    snapshot_unref(marker->snapshot);
    timer_close_and_free(&marker->timer);
}

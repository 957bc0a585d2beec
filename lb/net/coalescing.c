/* A pause pays only if other events come meanwhile. A few clients that each wait for their answer
 * send none, however fast they are, so the events must also be spread over many sockets. The
 * rest of a long body comes unasked, so for that one socket is enough. */
#include "lb/net/coalescing.h"

#define WINDOW_MS 4
#define BUSY_EVENTS 80 /* in a window: about 10,000 requests a second */
#define BUSY_SOCKETS 32
#define PIECE_BYTES_MIN (8 << 10)  /* a body in smaller pieces is being made as it is sent */
#define PIECE_BYTES_END (60 << 10) /* from a full packet on, a pause would save little */
#define FLOWING_PIECES 8           /* in a window */
#define WORTHWHILE_EVENTS 8        /* a poll that found so many has gathered enough by itself */

bool coalescing_should_pause(struct coalescing *coalescing, uint64_t now_ms)
{
    uint64_t window = now_ms / WINDOW_MS;
    unsigned events = coalescing->poll_events;
    bool is_piece =
        coalescing->poll_bytes >= PIECE_BYTES_MIN && coalescing->poll_bytes < PIECE_BYTES_END;

    coalescing->poll_events = 0;
    coalescing->poll_bytes = 0;
    coalescing->window_pieces += is_piece;
    coalescing->window_events += events;
    if (window != coalescing->window) {
        bool is_next = window == coalescing->window + 1;

        *coalescing = (struct coalescing){
            .window = window,
            .is_busy = is_next && coalescing->window_events >= BUSY_EVENTS &&
                       __builtin_popcountll(coalescing->sockets) >= BUSY_SOCKETS,
            .is_flowing = is_next && coalescing->window_pieces >= FLOWING_PIECES,
        };
    }
    return (coalescing->is_busy || (coalescing->is_flowing && is_piece)) && events > 0 &&
           events < WORTHWHILE_EVENTS;
}

/* When a loop should pause before it polls. A worker that keeps up with a heavy load is woken for
 * nearly every packet, which costs it and the sender more than the packet's own work. A short pause
 * gathers several events instead, as a network card does with its interrupts. Pure. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define COALESCING_PAUSE_NS 50000 /* the kernel's timer slack may add as much again */
#define COALESCING_LONG_BYTES (256 << 10)

/* Zeroed at first. */
struct coalescing {
    uint64_t window;        /* its number, on the loop's clock */
    uint64_t sockets;       /* a bit for each that had an event in it, by descriptor modulo 64 */
    unsigned window_events; /* before the last poll */
    unsigned poll_events;
    unsigned window_pieces;   /* polls that brought one small piece of long bodies */
    size_t poll_bytes;        /* of long bodies */
    bool is_busy, is_flowing; /* by the events and the pieces of the window before */
};

static inline void coalescing_note_event(struct coalescing *coalescing, int fd)
{
    coalescing->poll_events++;
    coalescing->sockets |= (uint64_t)1 << (fd & 63);
}

/* `size` more bytes of a body have made `total`. Not for streams, whose pieces may be awaited. */
static inline void coalescing_note_piece(struct coalescing *coalescing, size_t size, uint64_t total)
{
    if (total >= COALESCING_LONG_BYTES)
        coalescing->poll_bytes += size;
}

/* To be called once before each poll. */
bool coalescing_should_pause(struct coalescing *coalescing, uint64_t now_ms);

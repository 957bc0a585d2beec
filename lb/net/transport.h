/* A connection as two byte queues, with or without TLS. It schedules its owner whenever input may
 * have come, the output queue has drained, or it has failed. Reading is on demand, so an owner
 * that stops calling transport_fill() pushes back on the peer. Writes are gathered and sent at the
 * end of the round, or as soon as they make a batch. An idle transport holds no buffer. */
#pragma once

#include "lb/base/address.h"
#include "lb/base/buffer.h"
#include "lb/net/loop.h"
#include "lb/net/watch.h"

#define TRANSPORT_FULL_BYTES 65536

struct address_count;
struct tls_session;

enum transport_result {
    TRANSPORT_READY,
    TRANSPORT_WAIT,
    TRANSPORT_END, /* the peer has shut its sending side */
    TRANSPORT_FAILED,
};

enum transport_input_state {
    INPUT_OPEN,
    INPUT_ENDED,
    INPUT_BROKEN,
};

enum transport_output_state {
    OUTPUT_CONNECTING,
    OUTPUT_OPEN,
    OUTPUT_ENDING, /* to be shut once the queue is sent */
    OUTPUT_SHUT,
};

struct transport {
    struct loop *loop;
    struct task *owner; /* may be changed at any time */
    struct buffer input;
    struct buffer output; /* as it goes to the socket */
    struct task flush;
    struct tls_session *tls;
    struct pipe *pipe; /* spliced bytes, which follow `output` */
    uint64_t sent;     /* bytes that the kernel has taken */
    int error; /* an errno once the peer has reset or a write has failed; writes then vanish */
    enum transport_input_state input_state : 8;
    enum transport_output_state output_state : 8;
    bool is_handshaking : 1;
    bool reads_much : 1;    /* the last read filled its room */
    bool is_awaited : 1;    /* the owner has seen it full */
    bool peer_is_quiet : 1; /* the peer has promised to send no more: close need not linger */
    bool is_spared : 1;     /* the limit on silence is off, since the peer's window is closed */
    unsigned batch_doublings : 2; /* of TRANSPORT_FULL_BYTES */
    struct timer window_check;    /* runs while the kernel may hold output */
    struct watch watch;
    struct buffer staged;          /* to be encrypted */
    struct address_count *counted; /* may be NULL; removed when the socket closes */
};

/* Owns the accepted, non-blocking `fd`, also on failure. NULL when memory is out. */
struct transport *transport_new(struct loop *loop, int fd, struct task *owner);

/* Begins to connect. Returns 0 or -errno. */
int transport_connect(struct transport **out, struct loop *loop,
                      const struct socket_address *address, struct task *owner);

/* From here on the transport speaks TLS, unread input included. Takes `session`. */
void transport_start_tls(struct transport *transport, struct tls_session *session);

/* If TLS has failed, goes back to the bare socket, so that transport_close() lingers and no reset
 * overtakes the alert. Nothing else may follow. */
void transport_leave_failed_tls(struct transport *transport);

/* READY once the transport is connected and any TLS handshake is done; never END. */
enum transport_result transport_establish(struct transport *transport);

/* Makes sure that the owner hears of input or a reset. A transport_fill() that waits does so too.
 */
void transport_watch(struct transport *transport);

/* Whether the peer has neither sent anything nor closed. If `ask_kernel`, as of this moment; else
 * as of the last poll. */
bool transport_is_silent(struct transport *transport, bool ask_kernel);

/* Whether the next thing to read is the end. Asks the kernel, and disturbs no transport's input. */
bool transport_is_at_end(const struct transport *transport);

/* After TRANSPORT_END: whether TLS ended with a bare FIN, which anyone on the path can forge. */
bool transport_lacks_close_notify(const struct transport *transport);

/* Why it failed, as a string constant; NULL if it has not. */
const char *transport_failure(const struct transport *transport);

/* Appends to the input. A span into any transport's input dies at the next transport_fill() on this
 * loop. */
enum transport_result transport_fill(struct transport *transport);

/* Allows one more read before the next poll, if the last one filled its room. */
static inline void transport_read_on(struct transport *transport)
{
    transport->watch.is_readable |= transport->reads_much;
}

static inline struct span transport_input(const struct transport *transport)
{
    return buffer_content(&transport->input);
}

static inline void transport_consume(struct transport *transport, size_t count)
{
    buffer_consume(&transport->input, count);
}

/* Takes all of `bytes`. Running out of memory fails the transport. */
void transport_write(struct transport *transport, struct span bytes);

/* The same in two steps, for writing in place. NULL once the transport has failed. */
char *transport_reserve(struct transport *transport, size_t size);
void transport_commit(struct transport *transport, size_t count);

/* For a transport with one writer: sends a large queue as soon as the running task ends, while it
 * is still in the cache, and not at the end of the round. */
void transport_hurry(struct transport *transport);

/* Whether writers should wait until the owner is next scheduled. Never on a failed transport. */
bool transport_is_full(struct transport *transport);

size_t transport_queued(const struct transport *transport); /* bytes not yet with the kernel */

/* Bytes that the peer has taken. Asks the kernel: for telling a slow reader from a stalled one. */
uint64_t transport_delivered(const struct transport *transport);

/* Moves up to `limit` bytes from one socket to the other within the kernel, and returns how many.
 * On 0, carry on with transport_fill(). Nothing may be written to `to` while it is full. */
size_t transport_splice(struct transport *from, struct transport *to, uint64_t limit);

void transport_shut(struct transport *transport); /* ends the output, after what is queued */

/* Each gives up the transport. transport_close() sends what is queued and waits until the peer has
 * it, giving up after `stall_ms` with no progress. Meanwhile and for a while afterwards it reads,
 * so that no reset overtakes the bytes. transport_abort() closes at once, and transport_reset()
 * does so with a reset. */
void transport_close(struct transport *transport, uint32_t stall_ms);
void transport_abort(struct transport *transport);
void transport_reset(struct transport *transport);

/* Aborts the transports that transport_close() is still working on. */
void transport_abort_closing(struct loop *loop);

/* Gives up a transport that has nothing queued, and whose peer has said that it will close. Waits a
 * moment for that, or until transport_abort_passive_closes(), and then aborts. */
void transport_close_passively(struct transport *transport);
void transport_abort_passive_closes(struct loop *loop);

/* HTTP/2 on nghttp2, towards clients and upstreams. Each stream is a channel. */
#pragma once

#include "lb/channel/io_context.h"
#include "lb/net/transport.h"

/* Takes a client's transport, whatever happens. Its input may hold the start of the preface.
 * `head_ms` is what is left of the time for its first head. */
void http2_serve(struct io_context *io, struct transport *transport, const struct peer *peer,
                 uint64_t head_ms);

/* With whom a request may share its connection. */
enum http2_sharing {
    SHARING_ANY,
    SHARING_FRESH, /* it was turned away: with a few others, on a connection that is new */
    SHARING_IDLE,  /* it might break the connection: with nobody, until it is answered */
    SHARING_NONE,  /* it may have broken one already: the same, on a connection that is new */
};

/* A stream for `request` on a connection to `endpoint`. Counts a new connection in `connects`. NULL
 * when memory is out. */
struct channel *http2_open(struct io_context *io, struct endpoint *endpoint,
                           const struct head *request, enum http2_sharing sharing,
                           const struct exchange_timeouts *timeouts, struct counter *connects);

/* These two take any upstream's channel that is connected, and give false unless it is a stream. */

/* Whether the WebSocket that `request` asks for needs an HTTP/1.1 connection instead. */
bool http2_cannot_upgrade(struct channel *channel, const struct head *request);

/* Whether to keep the first `size` bytes of the body, since the upstream may still refuse the
 * stream. They count against limits.http2_window_memory until this gives false, the answer begins,
 * or the channel is released. */
bool http2_reserve_replay(struct channel *channel, uint64_t size);

bool http2_is_upstream(const struct channel *channel); /* whether it is from http2_open() */

/* The inside of an exchange, for the files that advance it. The request and the answer are two
 * state machines under one driver. Handlers only mark the exchange closed; the driver frees it. */
#pragma once

#include "lb/base/buffer.h"
#include "lb/proxy/exchange.h"
#include "lb/proxy/route_state.h"
#include "lb/sticky/answer.h"
#include "lb/tls/identity.h"

#define RECONNECT_PAUSE_MS 250

enum step {
    STEP_WAIT,
    STEP_AGAIN,
};

enum request_state {
    REQUEST_ROUTE,    /* no pool yet */
    REQUEST_KEY_BODY, /* its key is in its body, which is being read */
    REQUEST_RECALL,   /* until Redis has said where its key belongs */
    REQUEST_QUEUED,   /* until an upstream has a place for it */
    REQUEST_PAUSE,    /* before its session's upstream is tried again */
    REQUEST_CONNECT,  /* upstream chosen, nothing sent: a retry is safe */
    REQUEST_BODY,     /* the upstream may have acted: see retry.c */
    REQUEST_DONE,     /* sent whole, or the upstream takes no more of it */
    REQUEST_CLOSED,   /* the whole exchange is over */
};

enum response_state {
    RESPONSE_UNASKED,
    RESPONSE_HEAD,
    RESPONSE_BODY, /* the client has a final head: no retry and no answer of our own */
    RESPONSE_DONE,
};

/* What has become of the client's FIN. */
enum half_close {
    HALF_CLOSE_NONE,
    HALF_CLOSE_NOTICED,
    HALF_CLOSE_PASSED, /* to the upstream */
    HALF_CLOSE_PROBED, /* the upstream cannot be told, so the client was written to */
};

/* As much of the request's body as has been sent, while it is small enough to send again. */
struct replay {
    struct buffer body;
    bool is_lost;
    bool has_end;
};

/* What an exchange holds on to because the worker's snapshot no longer has it. Each may be NULL. */
struct kept {
    struct site *site;
    struct pool *pool;
    struct departed_member *member;
    struct upstream *upstream;
};

struct exchange {
    struct task task;
    struct timer timer;
    struct list link; /* on the worker's exchanges or streams */
    struct worker *worker;
    struct channel *client, *upstream;
    struct head *request;
    enum request_state request_state;
    enum response_state response_state;
    enum half_close half_close;
    enum fault interruption; /* asked for from outside the driver */
    enum fault fault;        /* why it was closed */
    bool has_timed_out;
    bool has_noted_failure;        /* of this attempt */
    bool has_failing_status;       /* its answer has one of `ejection.statuses` */
    bool is_overdue;               /* a gRPC call that waits past the response timeout */
    bool was_dropped_here;         /* by the chosen upstream, after it was sent */
    bool is_stream;                /* a tunnel, an event stream or the like */
    bool outlasts_answer;          /* the upload goes on if the answer ends first */
    bool was_closed_before_stream; /* by the client */
    bool forwards_half_close;      /* the pool's setting, once `pool` is given up */
    uint8_t awaited_attempt;       /* the one whose response timeout runs, or 0 */
    bool has_looked_ahead;         /* has asked Redis before a choice */
    uint8_t recalled_for;          /* the choice that Redis was last asked about, from 1 */
    uint8_t attempts, sendings, redials, reconnects;
    uint8_t dropper_count; /* upstreams that have dropped it, so that it may be the cause */
    uint16_t status;       /* that the client got */
    uint16_t interim_count;

    /* These point into the worker's snapshot, or into `kept`; follow.c sees to that. Once the
     * answer's head has gone out, the pool and its members are given up. */
    const struct site *site;
    const struct route_settings *route; /* of `site`; NULL if none matched */
    const struct pool *pool;
    struct choice choice;
    struct kept kept;
    struct ticket *ticket;         /* NULL unless `max_requests` has applied to it */
    struct redis_wait *redis_wait; /* NULL unless it waits for Redis */
    struct route_state routed;
    struct span unsent_page; /* of `site`: the rest of our own answer, for which it stays on */

    struct exchange_timeouts timeouts;
    struct ejection_settings ejection;
    struct replay replay;
    struct key_body *key_body; /* what was read for its key and has yet to be sent, or NULL */
    struct peer peer;
    struct ip client_ip;
    uint64_t request_bytes, response_bytes;
    uint64_t began_ns, connected_ns, answered_ns;
    uint64_t attempt_ms, progress_ms;
    uint64_t waiting_since_ms; /* for the timeout that applies */
    uint64_t unconnected_ms;   /* when the first of its reconnects' attempts began */
    uint64_t delivered;        /* by the slow channel, when it was last asked */
    uint64_t moved_ms;         /* since when a stream's key belongs elsewhere; 0 if it does not */

    /* Not zeroed at the start. */
    struct request_key key;
    struct tried tried;
};

static inline void exchange_note_piece(struct exchange *ex, size_t size, uint64_t total)
{
    if (!ex->is_stream && ex->status != 101)
        coalescing_note_piece(&ex->worker->io.loop.coalescing, size, total);
}

static inline uint64_t exchange_now_ms(const struct exchange *ex)
{
    return loop_now_ms(&ex->worker->io.loop);
}

static inline struct upstream_slot *exchange_slot(const struct exchange *ex)
{
    return upstream_slot(ex->choice.upstream, ex->worker->io.index);
}

/* exchange.c */
enum step exchange_close(struct exchange *ex, enum fault fault);
enum step exchange_fail(struct exchange *ex, enum fault fault, const char *detail); /* and answer */
enum step exchange_out_of_memory(struct exchange *ex);
void exchange_release_upstream(struct exchange *ex); /* its channel */

/* follow.c */
void follow_leave_pool(struct exchange *ex); /* keeps choice.upstream */
void follow_end(struct exchange *ex);

/* route.c */
enum step route_request(struct exchange *ex);

/* Whether the body that has been received is more than `max_body` allows. */
static inline bool route_refuses_body(const struct exchange *ex)
{
    return ex->routed.refused_bytes && ex->request_bytes >= ex->routed.refused_bytes &&
           ex->status != 101;
}

/* route_edits.c. An int is 0 or -ENOMEM. */
struct span route_request_id(struct exchange *ex); /* empty when memory is out */
struct template_input route_template_input(struct exchange *ex);
bool route_send_edited_head(struct exchange *ex); /* or fails the exchange */
void route_edit_trailers(const struct exchange *ex, struct head *trailers); /* the request's */
int route_restore_prefix(const struct exchange *ex, struct head *response);
int route_edit_response(struct exchange *ex, struct head *response);

/* request.c */
enum step request_step(struct exchange *ex);
enum step request_choose(struct exchange *ex);                    /* once it has its pool and key */
enum step request_open_upstream(struct exchange *ex, bool fresh); /* or waits, if none is chosen */

/* admission.c. After admission_seek() has succeeded, a choice with no member means that the
 * exchange is in the queue. admission_end() is for one that has a ticket. */
enum fault admission_seek(struct exchange *ex, struct choice *out);
enum step admission_step(struct exchange *ex);
void admission_follow(struct exchange *ex); /* its pool has changed while it is in the queue */
uint64_t admission_waited_us(const struct exchange *ex);
void admission_end(struct exchange *ex);

/* recall.c. The first two return true if the exchange now waits in REQUEST_RECALL; the second is
 * for a tentative choice. The last three are for an exchange that has a `redis_wait`. */
bool recall_before_choice(struct exchange *ex);
bool recall_after_choice(struct exchange *ex);
enum step recall_step(struct exchange *ex);
void recall_tell(void *exchange, const struct key_change *change);
bool recall_hold_answer(struct exchange *ex, const struct head *head); /* false: send it now */
struct head *recall_release_answer(struct exchange *ex); /* for head_free(); NULL while it waits */
void recall_end(struct exchange *ex);

static inline bool recall_applies(const struct exchange *ex)
{
    return ex->pool->remembered && ex->worker->shared_keys && ex->key.source;
}

/* response.c */
enum step response_step(struct exchange *ex);

/* retry.c: the upstream has failed before its final head. */
enum step retry_or_fail(struct exchange *ex, enum fault fault, const char *detail);
enum step retry_after_pause(struct exchange *ex);
bool retry_after_status(struct exchange *ex, unsigned status); /* true: the answer is dropped */
void replay_keep(struct exchange *ex, struct span data);
void replay_drop(struct exchange *ex);

/* timeout.c */
void timeout_note_progress(struct exchange *ex);
void timeout_check(struct exchange *ex); /* the timer has fired, and nothing has moved */

/* half_close.c. The first two are for a client that has closed its side: before the exchange is
 * advanced, and after its timer has been set. */
void half_close_notice(struct exchange *ex);
void half_close_follow(struct exchange *ex);
void half_close_note_stream(struct exchange *ex); /* its head has not left the process yet */
bool half_close_explains(const struct exchange *ex, enum fault fault); /* of the upstream */

/* outcome.c */
void outcome_note_status(struct exchange *ex, unsigned status); /* of a final head */
void outcome_note_answer(struct exchange *ex);
void outcome_note_failure(struct exchange *ex, enum failure_kind kind, const char *reason);
void outcome_note_client_left(struct exchange *ex);

/* observe.c: for a final head that sampler_admit() has picked. */
void observe_answer(struct exchange *ex, const struct head *response, struct sample_budget *budget);

/* reply.c: answers of our own. */
void reply_fault(struct exchange *ex, enum fault fault, const char *detail);
enum step reply_redirect(struct exchange *ex);
enum step reply_for_route(struct exchange *ex);                  /* its redirect or fixed answer */
bool reply_to_challenge(struct exchange *ex, struct span token); /* false if it is not ours */
enum step reply_as_last_hop(struct exchange *ex);
enum step reply_send_rest(struct exchange *ex); /* of unsent_page; STEP_WAIT while some is left */

/* account.c: counters and the access log. */
void account_exchange(struct exchange *ex);

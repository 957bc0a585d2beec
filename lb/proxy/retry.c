/* What follows when an upstream fails before its answer has begun, which judge() alone
 * decides, or answers with a status in `retry_on`.
 *
 * A session's request stays with its upstream until that is gone. Another would not know the
 * session, and its answer would end it: with a new cookie, a 401 or a 404. */
#include "lb/proxy/exchange_state.h"

#include "lb/http2/http2.h"

#define REDIALS_MAX 3 /* for each request and upstream */
#define DROPPERS_MAX 2
#define SKIPPED_PIECES_MAX 4 /* of the body of an answer that is dropped */

/* A session's upstream that accepts no connection is gone after both of these. */
#define RECONNECTS_MIN 2
#define RECONNECT_FOR_MS (SESSION_GRACE_MS + 2 * RECONNECT_PAUSE_MS)

enum retry_verdict {
    VERDICT_FAIL,
    VERDICT_REDIAL,    /* the same upstream, on a new connection; the last attempt does not count */
    VERDICT_REPEAT,    /* the same upstream, on a new connection */
    VERDICT_RECONNECT, /* the same upstream, after a pause */
    VERDICT_NEXT,      /* the next upstream in the key's order */
};

struct failed_attempt {
    enum fault fault;
    bool was_sent; /* the upstream may have acted on the request */
    bool is_stale; /* the connection was at its natural end, which says nothing of the upstream */
};

void replay_drop(struct exchange *ex)
{
    buffer_deinit(&ex->replay.body);
    ex->replay.is_lost = true;
}

/* Such a body is kept only for the case that an HTTP/2 upstream refuses the request. */
static bool has_long_body(const struct exchange *ex)
{
    uint32_t limit = ex->worker->io.limits.retry_body_size;

    return ex->request_bytes > limit || (ex->request_bytes && ex->request->length > limit);
}

/* Only HTTP/2 can refuse a request that has left, and so prove that it had no effect. */
static bool is_beyond_recall(const struct exchange *ex)
{
    return !method_is_idempotent(ex->request->method) && !http2_is_upstream(ex->upstream) &&
           ex->upstream->ops->has_sent(ex->upstream);
}

void replay_keep(struct exchange *ex, struct span data)
{
    if (ex->replay.is_lost)
        return;
    if (is_beyond_recall(ex) ||
        (has_long_body(ex) && !http2_reserve_replay(ex->upstream, ex->request_bytes)) ||
        buffer_append(&ex->replay.body, data) < 0)
        replay_drop(ex);
}

static bool is_at_home(const struct exchange *ex)
{
    return ex->choice.member == ex->choice.home &&
           member_holds_sessions(ex->choice.member, exchange_now_ms(ex));
}

/* A handshake may fail for no other reason than the name, if the client chose that. */
static bool may_lack_site(const struct exchange *ex, enum fault fault)
{
    return fault == FAULT_UPSTREAM_HANDSHAKE && ex->choice.member->endpoint->follows_host;
}

static enum retry_verdict judge_unconnected_home(const struct exchange *ex, enum fault fault)
{
    /* One that answers others is only busy. One that has ever answered may only lack this site. */
    uint64_t since_ms = may_lack_site(ex, fault) ? 0 : ex->unconnected_ms;

    if (ex->reconnects < RECONNECTS_MIN ||
        health_is_in_grace(ex->choice.upstream, exchange_now_ms(ex)) ||
        exchange_now_ms(ex) - ex->unconnected_ms < RECONNECT_FOR_MS)
        return VERDICT_RECONNECT;
    return health_has_answered_since(ex->choice.upstream, since_ms) ? VERDICT_FAIL : VERDICT_NEXT;
}

/* A request that has lost its connection to two upstreams may be what kills them. */
static bool may_go_elsewhere(const struct exchange *ex)
{
    return ex->dropper_count < DROPPERS_MAX;
}

static bool is_repeatable(const struct exchange *ex)
{
    return !ex->replay.is_lost && !has_long_body(ex) && method_is_idempotent(ex->request->method);
}

static bool has_attempts_left(const struct exchange *ex)
{
    return ex->sendings + 1U < ex->pool->settings->attempts;
}

static enum retry_verdict judge(const struct exchange *ex, struct failed_attempt failed)
{
    /* An upstream that is slow, or that answers nonsense, is working on the request. */
    if (failed.fault == FAULT_OVERLOADED || failed.fault == FAULT_RESPONSE_TIMEOUT ||
        failed.fault == FAULT_BAD_RESPONSE)
        return VERDICT_FAIL;
    if (failed.was_sent ? !is_repeatable(ex) : ex->replay.is_lost)
        return VERDICT_FAIL;
    if (failed.is_stale && ex->redials < REDIALS_MAX)
        return VERDICT_REDIAL;
    if (failed.was_sent && !has_attempts_left(ex))
        return VERDICT_FAIL;
    if (!may_go_elsewhere(ex))
        return failed.was_sent ? VERDICT_REPEAT : VERDICT_FAIL;
    if (!is_at_home(ex))
        return VERDICT_NEXT;
    return failed.was_sent ? VERDICT_REPEAT : judge_unconnected_home(ex, failed.fault);
}

static struct failed_attempt describe(const struct exchange *ex, enum fault fault)
{
    const struct channel *upstream = ex->upstream;
    bool was_connected = ex->request_state != REQUEST_CONNECT;

    return (struct failed_attempt){
        .fault = fault,
        .was_sent =
            was_connected && fault != FAULT_UPSTREAM_REFUSED && upstream->ops->has_sent(upstream),
        .is_stale = fault == FAULT_UPSTREAM_REFUSED ||
                    (fault == FAULT_UPSTREAM_CLOSED && upstream->is_reused),
    };
}

static void blame_upstream(struct exchange *ex, struct failed_attempt failed, const char *detail)
{
    enum fault fault = failed.fault;
    enum failure_kind kind = FAILURE_REQUEST;

    if (fault == FAULT_OVERLOADED || (failed.is_stale && ex->redials < REDIALS_MAX))
        return;
    if (fault == FAULT_CONNECT_TIMEOUT)
        kind = FAILURE_UNREACHABLE;
    else if (fault == FAULT_CONNECT_FAILED || fault == FAULT_UNRESOLVED ||
             (fault == FAULT_UPSTREAM_HANDSHAKE && !may_lack_site(ex, fault)))
        kind = FAILURE_REFUSED;
    outcome_note_failure(ex, kind,
                         fault == FAULT_CONNECT_FAILED && detail ? detail : fault_text(fault));
}

/* Moves the exchange's choice on, or into the queue, and returns false if there is nowhere to go.
 */
static bool choose_next(struct exchange *ex)
{
    struct choice next;

    if (ex->tried.count + 1 >= ATTEMPTS_MAX)
        return false;
    ex->tried.members[ex->tried.count++] = ex->choice.member;
    if (admission_seek(ex, &next) != FAULT_NONE)
        return false;
    choice_release(&ex->choice, ex->worker->io.index, exchange_now_ms(ex));
    ex->choice = next;
    ex->redials = ex->reconnects = 0;
    ex->was_dropped_here = false;
    return true;
}

enum step retry_or_fail(struct exchange *ex, enum fault fault, const char *detail)
{
    struct failed_attempt failed = describe(ex, fault);
    struct upstream_slot *slot = exchange_slot(ex);

    exchange_release_upstream(ex);
    if (fault == FAULT_HEAD_TOO_LARGE) /* for this upstream, and so for its like */
        return exchange_fail(ex, fault, detail);
    counter_add(&slot->failures, 1);
    blame_upstream(ex, failed, detail);
    if (ex->reconnects == 0)
        ex->unconnected_ms = ex->attempt_ms;
    if (failed.was_sent && !ex->was_dropped_here) {
        ex->was_dropped_here = true;
        ex->dropper_count++;
    }

    enum retry_verdict verdict = judge(ex, failed);
    if (verdict == VERDICT_FAIL || (verdict == VERDICT_NEXT && !choose_next(ex)))
        return exchange_fail(ex, fault, detail);
    counter_add(&slot->retries, 1);
    if (verdict == VERDICT_REDIAL)
        ex->redials++;
    else
        ex->sendings += failed.was_sent;
    if (verdict != VERDICT_RECONNECT)
        return request_open_upstream(ex, verdict == VERDICT_REDIAL || ex->dropper_count > 0);
    ex->reconnects++;
    ex->request_state = REQUEST_PAUSE;
    ex->response_state = RESPONSE_UNASKED;
    return STEP_AGAIN;
}

/* With no other upstream to go to, the session's own gets one more attempt. */
enum step retry_after_pause(struct exchange *ex)
{
    if (!is_at_home(ex))
        (void)choose_next(ex);
    return request_open_upstream(ex, ex->dropper_count > 0);
}

static bool is_with_its_session(const struct exchange *ex)
{
    return (ex->choice.reason == CHOICE_PINNED || ex->choice.reason == CHOICE_REMEMBERED ||
            pool_was_served_by(ex->pool, &ex->key, ex->choice.member, exchange_now_ms(ex))) &&
           member_holds_sessions(ex->choice.member, exchange_now_ms(ex));
}

/* The connection can be used again if the whole of the answer is at hand. */
static void skip_body(struct channel *upstream)
{
    enum channel_result result = CHANNEL_READY;
    struct head *trailers = NULL;
    struct span data;

    for (unsigned i = 0; i < SKIPPED_PIECES_MAX && result == CHANNEL_READY; i++)
        result = upstream->ops->receive_body(upstream, &data, &trailers);
    if (result == CHANNEL_END)
        head_free(trailers);
}

bool retry_after_status(struct exchange *ex, unsigned status)
{
    struct upstream *upstream = ex->choice.upstream;
    struct upstream_slot *slot = exchange_slot(ex);

    outcome_note_status(ex, status);
    if (!status_set_has(&ex->pool->settings->retry_on, status) || !is_repeatable(ex) ||
        !has_attempts_left(ex) || !may_go_elsewhere(ex) || is_with_its_session(ex))
        return false;
    ex->tried.has_answer = true;
    ex->tried.turned_away |= 1U << ex->tried.count;
    bool has_next = choose_next(ex);
    ex->tried.has_answer = false;
    if (!has_next)
        return false;

    if (!ex->has_failing_status) {
        health_note_answer(upstream, ex->worker->io.index, exchange_now_ms(ex));
        counter_add(&slot->failures, 1);
    }
    counter_add(&slot->retries, 1);
    skip_body(ex->upstream);
    exchange_release_upstream(ex);
    ex->sendings++;
    if (ex->half_close == HALF_CLOSE_PASSED) /* the next upstream has not been told */
        ex->half_close = HALF_CLOSE_NOTICED;
    request_open_upstream(ex, ex->dropper_count > 0);
    return true;
}

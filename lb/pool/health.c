/* Failed connects eject at once. Any later failure may be the doing of one user or URL, so those
 * only make the upstream a suspect, and a check of our own decides. An ejected upstream stays down
 * until it has answered. */
#include "lb/pool/health.h"

#include <inttypes.h>
#include <stdio.h>

#include "lb/base/events.h"

#define DOUBLINGS_MAX 31
#define SEVERAL 1
#define CHECK_HEAD_START_MS 100 /* over requests, as a trial that risks nobody's */
#define RECHECK_MIN_MS 1000

static uint64_t ejection_time_ms(const struct ejection_settings *settings, unsigned ejections)
{
    uint64_t time_ms = (uint64_t)settings->time_ms
                       << (ejections < DOUBLINGS_MAX ? ejections : DOUBLINGS_MAX);

    return time_ms < settings->max_time_ms ? time_ms : settings->max_time_ms;
}

/* Returns whether it was ejected. */
static bool clear_failures(struct health *health)
{
    health->failures = 0;
    health->connect_failures = 0;
    health->ejections = 0;
    health->suspicion = 0;
    health->trial_until_ms = 0;
    health->grace_until_ms = 0;
    health->is_refusing = false;
    return atomic_exchange(&health->ejected_until_ms, 0) != 0;
}

static void recover(struct upstream *upstream, uint64_t now_ms)
{
    struct health *health = &upstream->health;

    if (!clear_failures(health))
        return;
    health->changed_ms = now_ms;
    health->warm_from_ms = now_ms;
    event_info(EVENT_HEALTH, upstream->pool->name, "pool %s: upstream %s %s", upstream->pool->name,
               upstream->name,
               health->fails_checks ? "answers again, but still fails its health checks"
                                    : "is up: it answers again");
}

void health_note_answer(struct upstream *upstream, unsigned worker, uint64_t now_ms)
{
    counter_set(&upstream_slot(upstream, worker)->answered_ms, now_ms);
    if (!upstream->health.failures && !upstream->health.ejected_until_ms &&
        !upstream->health.failed_path)
        return;
    upstream->health.failed_path = upstream->health.failed_user = 0;
    recover(upstream, now_ms);
}

bool health_has_answered_since(const struct upstream *upstream, uint64_t since_ms)
{
    for (unsigned i = 0; i < upstream->pool->worker_count; i++)
        if (counter_get(&upstream_slot(upstream, i)->answered_ms) > since_ms)
            return true;
    return false;
}

/* Does nothing if its ejection is no longer `until_ms`: another thread has acted first. */
static void eject(struct upstream *upstream, const struct ejection_settings *settings,
                  uint64_t until_ms, const char *check_reason, uint64_t now_ms)
{
    struct health *health = &upstream->health;
    uint64_t time_ms = ejection_time_ms(settings, health->ejections);
    unsigned failures = health->failures;

    if (!atomic_compare_exchange_strong(&health->ejected_until_ms, &until_ms, now_ms + time_ms))
        return;
    if (health->ejections++ == 0)
        health->changed_ms = now_ms;
    event_warning(EVENT_HEALTH, upstream->pool->name,
                  "pool %s: upstream %s is down: ejected for %" PRIu64
                  " ms after %u failure%s in a "
                  "row: %s%s%s",
                  upstream->pool->name, upstream->name, time_ms, failures, failures == 1 ? "" : "s",
                  health->last_failure, check_reason ? "; a check failed too: " : "",
                  check_reason ? check_reason : "");
}

static bool suspect(struct health *health)
{
    unsigned none = 0;

    return health->suspicion == 0 &&
           atomic_compare_exchange_strong(&health->suspicion, &none,
                                          ++health->last_suspicion << 1 | 1);
}

/* Requests that were under way when it was ejected are no news, and neither are those that went
 * there for want of another. */
static bool note_failure_while_out(struct upstream *upstream,
                                   const struct ejection_settings *settings,
                                   const struct failure *failure, uint64_t until_ms,
                                   uint64_t now_ms)
{
    struct health *health = &upstream->health;

    health->is_refusing = failure->kind == FAILURE_REFUSED;
    if (!failure->trial || failure->trial != health->trial_until_ms)
        return false;
    health->failures++;
    health->last_failure = failure->reason;
    eject(upstream, settings, until_ms, NULL, now_ms);
    health_end_trial(upstream, failure->trial);
    return true;
}

/* Whether it has taken a request that it has yet to answer, which may be what keeps it busy. */
static bool may_be_busy(const struct upstream *upstream)
{
    uint64_t sent_ms = 0;

    for (unsigned i = 0; i < upstream->pool->worker_count; i++)
        if (counter_get(&upstream_slot(upstream, i)->sent_ms) > sent_ms)
            sent_ms = counter_get(&upstream_slot(upstream, i)->sent_ms);
    return sent_ms && !health_has_answered_since(upstream, sent_ms - 1);
}

static void add_to_spread(_Atomic uint64_t *spread, uint64_t value)
{
    uint64_t known = 0;

    if (!atomic_compare_exchange_strong(spread, &known, value) && known != value)
        *spread = SEVERAL;
}

struct failure_spread health_failure_spread(const struct upstream *upstream)
{
    uint64_t path = upstream->health.failed_path;

    return (struct failure_spread){path == SEVERAL ? 0 : path,
                                   upstream->health.failed_user == SEVERAL,
                                   upstream->health.ends_with_status};
}

static bool note_failed_connect(struct upstream *upstream, const struct ejection_settings *settings,
                                const struct failure *failure, uint64_t now_ms)
{
    struct health *health = &upstream->health;

    if (++health->connect_failures < settings->failures)
        return health->failures >= settings->failures && suspect(health);
    health->is_refusing = failure->kind == FAILURE_REFUSED;
    if (health->is_refusing)
        health->grace_until_ms = now_ms + SESSION_GRACE_MS;
    else if (may_be_busy(upstream))
        health->grace_until_ms = health->patience_until_ms;
    eject(upstream, settings, 0, NULL, now_ms);
    return true;
}

bool health_note_failure(struct upstream *upstream, const struct ejection_settings *settings,
                         const struct failure *failure, uint64_t now_ms)
{
    struct health *health = &upstream->health;
    uint64_t until_ms = health->ejected_until_ms;

    if (settings->failures == 0 || failure->began_ms < health->forgotten_ms)
        return false;
    if (until_ms)
        return note_failure_while_out(upstream, settings, failure, until_ms, now_ms);
    if (health_has_answered_since(upstream, failure->began_ms))
        return false;

    health->last_failure = failure->reason;
    health->patience_until_ms =
        failure->began_ms + (failure->response_timeout_ms < SESSION_PATIENCE_MS
                                 ? failure->response_timeout_ms
                                 : SESSION_PATIENCE_MS);
    health->failures++;
    health->ends_with_status = failure->kind == FAILURE_STATUS;
    if (failure->kind == FAILURE_REFUSED || failure->kind == FAILURE_UNREACHABLE)
        return note_failed_connect(upstream, settings, failure, now_ms);
    add_to_spread(&health->failed_path, failure->path);
    if (failure->kind != FAILURE_ABANDONED)
        add_to_spread(&health->failed_user, failure->user);
    return health->failures >= settings->failures && suspect(health);
}

bool health_is_in_grace(const struct upstream *upstream, uint64_t now_ms)
{
    return now_ms < upstream->health.grace_until_ms && !upstream->health.fails_checks;
}

bool health_is_refusing(const struct upstream *upstream)
{
    return upstream->health.is_refusing && !upstream->health.fails_checks;
}

bool health_is_unreachable(const struct upstream *upstream,
                           const struct ejection_settings *settings)
{
    return upstream->health.ejected_until_ms &&
           upstream->health.connect_failures >= settings->failures;
}

static bool is_due(const struct health *health, uint64_t delay_ms, uint64_t now_ms)
{
    uint64_t until_ms = health->ejected_until_ms;

    return until_ms && now_ms >= until_ms + delay_ms && now_ms >= health->trial_until_ms &&
           !health->fails_checks;
}

static uint64_t begin_trial(struct health *health, uint64_t delay_ms, uint64_t limit_ms,
                            uint64_t now_ms)
{
    uint64_t last = health->trial_until_ms, trial = now_ms + limit_ms + 1;

    if (now_ms < last || !is_due(health, delay_ms, now_ms))
        return 0;
    return atomic_compare_exchange_strong(&health->trial_until_ms, &last, trial) ? trial : 0;
}

bool health_is_due_for_trial(const struct upstream *upstream, uint64_t now_ms)
{
    return is_due(&upstream->health, CHECK_HEAD_START_MS, now_ms);
}

uint64_t health_begin_trial(struct upstream *upstream, uint64_t limit_ms, uint64_t now_ms)
{
    return begin_trial(&upstream->health, CHECK_HEAD_START_MS, limit_ms, now_ms);
}

void health_end_trial(struct upstream *upstream, uint64_t trial)
{
    if (trial)
        atomic_compare_exchange_strong(&upstream->health.trial_until_ms, &trial, 0);
}

uint64_t health_inquiry_due_ms(const struct upstream *upstream)
{
    const struct health *health = &upstream->health;
    uint64_t until_ms = health->ejected_until_ms;

    if (until_ms == 0)
        return health->suspicion ? 0 : UINT64_MAX;
    if (health->fails_checks)
        return UINT64_MAX;
    return until_ms > health->recheck_ms ? until_ms : health->recheck_ms;
}

bool health_begin_inquiry(struct upstream *upstream, struct health_inquiry *out, uint64_t now_ms)
{
    struct health *health = &upstream->health;

    *out = (struct health_inquiry){0};
    if (health->ejected_until_ms)
        out->trial = begin_trial(health, 0, 2 * (uint64_t)SESSION_PATIENCE_MS, now_ms);
    else
        out->suspicion = health->suspicion;
    return out->trial || out->suspicion;
}

/* A check that fails leaves the next trial to a request, since it may be asking for the wrong
 * thing. It is made again after as long as the upstream has been out. */
static void settle_trial(struct upstream *upstream, const struct ejection_settings *settings,
                         uint64_t trial, enum check_verdict verdict, uint64_t now_ms)
{
    struct health *health = &upstream->health;
    uint64_t changed_ms = health->changed_ms,
             wait_ms = now_ms > changed_ms ? now_ms - changed_ms : 0;

    if (!atomic_compare_exchange_strong(&health->trial_until_ms, &trial, 0))
        return;
    if (verdict == CHECK_PASSED) {
        health->recheck_ms = 0;
        recover(upstream, now_ms);
        return;
    }
    if (verdict == CHECK_UNANSWERED)
        health->is_refusing = false;
    wait_ms = wait_ms < settings->max_time_ms ? wait_ms : settings->max_time_ms;
    health->recheck_ms = now_ms + (wait_ms > RECHECK_MIN_MS ? wait_ms : RECHECK_MIN_MS);
}

void health_settle(struct upstream *upstream, const struct ejection_settings *settings,
                   struct health_inquiry inquiry, enum check_verdict verdict, const char *reason,
                   uint64_t now_ms)
{
    struct health *health = &upstream->health;

    if (inquiry.trial) {
        settle_trial(upstream, settings, inquiry.trial, verdict, now_ms);
        return;
    }
    if (!atomic_compare_exchange_strong(&health->suspicion, &inquiry.suspicion, 0))
        return;
    if (verdict == CHECK_PASSED) {
        recover(upstream, now_ms);
    } else if (verdict != CHECK_UNDECIDED && settings->failures && !health->ejected_until_ms) {
        if (verdict == CHECK_UNANSWERED)
            health->grace_until_ms = health->patience_until_ms;
        health->recheck_ms = 0;
        eject(upstream, settings, 0, reason, now_ms);
    }
}

void health_set_checked(struct upstream *upstream, bool passes, const char *reason, uint64_t now_ms)
{
    struct health *health = &upstream->health;

    snprintf(health->check_reason, sizeof(health->check_reason), "%s", reason ? reason : "");
    if (health->fails_checks != passes)
        return;
    health->changed_ms = now_ms;
    if (passes) {
        clear_failures(health); /* they date from the outage that has just ended */
        health->warm_from_ms = now_ms;
    }
    health->fails_checks = !passes;
    event_write(passes ? "info" : "warning", EVENT_HEALTH, upstream->pool->name,
                "pool %s: upstream %s is %s: %s", upstream->pool->name, upstream->name,
                passes ? "up" : "down", health->check_reason);
}

void health_describe(const struct upstream *upstream, struct health_report *out)
{
    const struct health *health = &upstream->health;
    const char *failure = health->last_failure;

    *out = (struct health_report){
        .is_ejected = health->ejected_until_ms != 0,
        .fails_checks = health->fails_checks,
        .since_ms = health->changed_ms,
    };
    out->is_healthy = !out->is_ejected && !out->fails_checks;
    if (out->fails_checks || !out->is_ejected)
        memcpy(out->reason, health->check_reason, sizeof(out->reason));
    else
        snprintf(out->reason, sizeof(out->reason), "ejected: %s",
                 failure ? failure : "requests failed");
}

uint64_t health_warm_from_ms(const struct upstream *upstream)
{
    return upstream->health.warm_from_ms;
}

void health_begin_warming(struct upstream *upstream, uint64_t now_ms)
{
    upstream->health.warm_from_ms = now_ms;
}

void health_forget(struct upstream *upstream, uint64_t now_ms)
{
    clear_failures(&upstream->health);
    served_clear(&upstream->served);
    upstream->health.failed_path = upstream->health.failed_user = 0;
    upstream->health.forgotten_ms = now_ms;
    upstream->health.fails_checks = false;
    upstream->health.changed_ms = 0;
    upstream->health.check_reason[0] = '\0';
}

void health_save(const struct upstream *upstream, uint64_t now_ms, struct health_record *out)
{
    const struct health *health = &upstream->health;
    uint64_t until_ms = health->ejected_until_ms, warm_from_ms = health->warm_from_ms;

    *out = (struct health_record){
        .fails_checks = health->fails_checks,
        .failures = health->failures,
        .ejections = health->ejections,
        .ejected_for_ms = until_ms > now_ms ? until_ms - now_ms : 0,
        .warm_for_ms = warm_from_ms && warm_from_ms <= now_ms ? now_ms - warm_from_ms : UINT64_MAX,
    };
    memcpy(out->check_reason, health->check_reason, sizeof(out->check_reason));
}

void health_restore(struct upstream *upstream, const struct health_record *record, uint64_t now_ms)
{
    struct health *health = &upstream->health;
    bool is_ejected = record->ejections || record->ejected_for_ms;

    memcpy(health->check_reason, record->check_reason, sizeof(health->check_reason));
    health->is_inherited = true;
    health->fails_checks = record->fails_checks;
    health->failures = record->failures;
    health->ejections = record->ejections;
    health->ejected_until_ms = is_ejected ? now_ms + record->ejected_for_ms : 0;
    health->warm_from_ms = record->warm_for_ms < now_ms ? now_ms - record->warm_for_ms : 0;
    health->changed_ms = health_is_up(upstream) ? 0 : now_ms;
}

bool health_is_inherited(const struct upstream *upstream)
{
    return upstream->health.is_inherited;
}

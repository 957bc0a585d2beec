/* Schedules probes and applies rise and fall. A check is always either waiting, for its timer or
 * its turn, or probing, so the probes of one upstream never overlap. The verdict itself lives in
 * the upstream, where it outlasts snapshots and is handed over in an upgrade. */
#include "admin/health/checks.h"

#include <errno.h>
#include <stdlib.h>

#include "admin/base/pointer_map.h"
#include "admin/base/timer.h"
#include "admin/control/pool_observer.h"
#include "admin/health/first_checks.h"
#include "admin/health/question.h"
#include "admin/health/suspects.h"
#include "lb/base/log.h"
#include "lb/base/seed.h"
#include "lb/pool/health.h"

/* On average, so that many upstreams do not begin with a burst. */
#define FIRST_PROBE_SPACING_MS 10

/* However many fall due together, as after a pause, the loop goes round in between. */
#define STARTS_PER_TURN 16
#define TURN_MS 1

struct check {
    uv_timer_t timer;
    struct pointer_entry
        entry; /* by upstream, its identity from one version of a pool to the next */
    struct list in_due;
    struct checks *checks;
    struct probe probe;
    uint32_t streak; /* probes in a row that disagree with the verdict */
};

struct checks {
    uv_timer_t turn_timer;
    struct pool_observer observer;
    struct fetcher *fetcher;
    struct first_checks *first_checks;
    struct suspects *suspects;
    struct pointer_map all;
    size_t count;
    struct list due;
};

static uint32_t random_up_to(uint64_t most)
{
    return (uint32_t)(seed_new() % (most + 1));
}

static bool fails_checks(const struct member *member)
{
    struct health_report report;

    health_describe(member->upstream, &report);
    return report.fails_checks;
}

static void on_turn(uv_timer_t *timer)
{
    struct checks *checks = timer->data;

    for (unsigned i = 0; i < STARTS_PER_TURN && !list_is_empty(&checks->due); i++) {
        struct check *check = container_of(checks->due.next, struct check, in_due);

        list_remove(&check->in_due);
        probe_start(&check->probe);
    }
    if (!list_is_empty(&checks->due))
        uv_timer_start(timer, on_turn, TURN_MS, 0);
}

static void on_due(uv_timer_t *timer)
{
    struct check *check = timer->data;
    uv_timer_t *turn_timer = &check->checks->turn_timer;

    list_append(&check->checks->due, &check->in_due);
    if (!uv_is_active((uv_handle_t *)turn_timer))
        uv_timer_start(turn_timer, on_turn, 0, 0);
}

static void count_verdict(struct check *check, bool passes, const char *reason)
{
    const struct health_settings *health = &check->probe.pool->health;
    const struct member *member = check->probe.member;
    uint64_t now_ms = uv_now(check->timer.loop);

    if (passes != fails_checks(member)) {
        check->streak = 0;
    } else if (++check->streak >= (passes ? health->rise : health->fall)) {
        check->streak = 0;
        health_set_checked(member->upstream, passes, reason, now_ms);
    }
}

static void on_probed(struct probe *probe, enum check_verdict verdict, const char *reason)
{
    struct check *check = container_of(probe, struct check, probe);
    const struct health_settings *health = &probe->pool->health;

    probe->member->upstream->checks_passed += verdict == CHECK_PASSED;
    if (verdict != CHECK_UNDECIDED)
        count_verdict(check, verdict == CHECK_PASSED, reason);
    uv_timer_start(&check->timer, on_due,
                   (uint64_t)health->interval_ms + random_up_to(health->jitter_ms), 0);
}

static void begin_afresh(struct check *check)
{
    const struct pool_settings *pool = check->probe.pool;
    uint64_t window_ms = (uint64_t)check->checks->count * FIRST_PROBE_SPACING_MS;

    if (window_ms > pool->health.interval_ms)
        window_ms = pool->health.interval_ms;
    probe_cancel(&check->probe);
    list_remove(&check->in_due);
    check->streak = 0;
    uint64_t wait_ms = check->probe.member->first_check.is_made ? pool->health.interval_ms : 0;
    uv_timer_start(&check->timer, on_due, wait_ms + random_up_to(window_ms), 0);
}

static bool add_check(struct checks *checks, const struct pool *pool, const struct member *member)
{
    struct check *check = malloc(sizeof(*check));
    uv_loop_t *loop = checks->turn_timer.loop;

    if (!check)
        return false;
    *check = (struct check){
        .entry.key = member->upstream,
        .checks = checks,
        .probe = {.loop = loop,
                  .fetcher = checks->fetcher,
                  .pool = pool->settings,
                  .member = member,
                  .health = &pool->settings->health,
                  .done = on_probed},
    };
    if (!pointer_map_add(&checks->all, &check->entry)) {
        free(check);
        return false;
    }
    checks->count++;
    list_init(&check->in_due);
    uv_timer_init(loop, &check->timer);
    check->timer.data = check;
    begin_afresh(check);
    return true;
}

static void remove_check(struct check *check)
{
    check->checks->count--;
    pointer_map_remove(&check->checks->all, &check->entry);
    list_remove(&check->in_due);
    probe_cancel(&check->probe);
    timer_close_and_free(&check->timer);
}

static struct check *find_check(const struct checks *checks, const struct member *member)
{
    struct pointer_entry *entry = pointer_map_find(&checks->all, member->upstream);

    return entry ? container_of(entry, struct check, entry) : NULL;
}

static void carry_over(struct check *check, const struct pool *pool, const struct member *member)
{
    const struct health_settings *before = check->probe.health, *after = &pool->settings->health;
    bool is_same = member_is_same_server(check->probe.member, member) &&
                   question_is_same(before, after) && before->interval_ms == after->interval_ms;

    check->probe.pool = pool->settings;
    check->probe.member = member;
    check->probe.health = after;
    if (!is_same)
        begin_afresh(check);
}

/* Nothing else would bring back a member that failed checks which have since been switched off. */
static void pardon(const struct member *member, uint64_t now_ms)
{
    if (fails_checks(member))
        health_set_checked(member->upstream, true, "checks are off", now_ms);
}

static void take_up(struct checks *checks, const struct pool *pool)
{
    unsigned missed = 0;

    for (uint32_t i = 0; i < pool->member_count; i++) {
        const struct member *member = &pool->members[i];
        struct check *check;

        if (!pool->settings->health.path)
            pardon(member, uv_now(checks->turn_timer.loop));
        else if ((check = find_check(checks, member)))
            carry_over(check, pool, member);
        else
            missed += !add_check(checks, pool, member);
    }
    if (missed)
        log_error("pool %s: out of memory: %u upstreams go unchecked until its next change",
                  pool->settings->name, missed);
}

static void on_pool_changed(struct pool_observer *observer, const struct pool *before,
                            const struct pool *after)
{
    struct checks *checks = container_of(observer, struct checks, observer);

    if (after)
        take_up(checks, after);
    for (uint32_t i = 0; before && before->settings->health.path && i < before->member_count; i++) {
        struct check *check = find_check(checks, &before->members[i]);

        if (check && check->probe.pool == before->settings)
            remove_check(check);
    }
}

int checks_new(struct checks **out, struct control *control)
{
    uv_loop_t *loop = control_loop(control);
    struct checks *checks = calloc(1, sizeof(*checks));

    if (!checks || fetcher_new(&checks->fetcher, loop) < 0 ||
        suspects_new(&checks->suspects, control, checks->fetcher) < 0 ||
        first_checks_new(&checks->first_checks, control, checks->fetcher) < 0) {
        suspects_free(checks ? checks->suspects : NULL);
        fetcher_free(checks ? checks->fetcher : NULL);
        free(checks);
        return -ENOMEM;
    }
    uv_timer_init(loop, &checks->turn_timer);
    checks->turn_timer.data = checks;
    list_init(&checks->due);
    checks->observer.changed = on_pool_changed;
    pool_observer_start(&checks->observer, control);
    *out = checks;
    return 0;
}

void checks_free(struct checks *checks)
{
    if (!checks)
        return;
    pool_observer_stop(&checks->observer);
    first_checks_free(checks->first_checks);
    suspects_free(checks->suspects);
    fetcher_free(checks->fetcher);
    timer_close_and_free(&checks->turn_timer);
}

/* The figures of the last two marks. */
#include "tests/unit/pool/pools.h"

#include "lb/pool/recent.h"

static void count_answers(struct upstream *upstream, unsigned worker, int good, int bad)
{
    struct upstream_slot *slot = upstream_slot(upstream, worker);

    pool_record_note_use(upstream->pool);
    counter_add(&slot->answers[2], good);
    counter_add(&slot->answers[5], bad);
    counter_add(&slot->server_errors, bad);
    counter_add(&slot->latency_sum_us, INT64_C(1000) * (good + bad));
    counter_add(&pool_slot(upstream->pool, worker)->reasons[CHOICE_PINNED], good + bad);
}

static void assert_recent(const struct upstream *upstream, uint64_t requests, uint64_t errors)
{
    struct upstream_recent recent = recent_of_upstream(upstream);

    assert_int_equal(recent.requests, requests);
    assert_int_equal(recent.errors, errors);
    assert_int_equal(recent.timed, requests);
    assert_int_equal(recent.latency_sum_us, 1000 * requests);
    assert_int_equal(recent_of_pool(upstream->pool).reasons[CHOICE_PINNED], requests);
}

static void errors_show_at_once_and_are_gone_after_two_marks(void **state)
{
    const struct pool *pool = pool_of(state, defaults(), "a");
    struct upstream *a = upstream_named(pool, "a");

    count_answers(a, 0, 0, 3);
    count_answers(a, WORKERS - 1, 1, 4);
    assert_recent(a, 8, 7);
    recent_mark(pool);
    count_answers(a, 1, 2, 0);
    assert_recent(a, 10, 7);
    recent_mark(pool);
    assert_recent(a, 2, 0);
    recent_mark(pool);
    assert_recent(a, 0, 0);
}

static void what_was_never_used_takes_no_memory(void **state)
{
    const struct pool *pool = pool_of(state, defaults(), "a b");

    recent_mark(pool);
    assert_null(pool->record->marks);
    count_answers(upstream_named(pool, "a"), 0, 1, 0);
    recent_mark(pool);
    assert_null(upstream_named(pool, "b")->marks);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        pool_test(errors_show_at_once_and_are_gone_after_two_marks),
        pool_test(what_was_never_used_takes_no_memory),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

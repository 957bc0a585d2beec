/* A loop pauses only under a load that is both heavy and spread over many sockets, or that is a
 * long body coming fast in small pieces. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "lb/net/coalescing.h"

struct load {
    unsigned polls_per_ms, events_per_poll, sockets;
};

struct flow {
    unsigned polls_per_ms;
    size_t piece, body;
};

/* Returns how many of the polls in those 100 ms were preceded by a pause. */
static unsigned pauses_under(struct coalescing *coalescing, uint64_t from_ms, struct load load)
{
    unsigned pauses = 0, events = 0;

    for (unsigned poll = 0; poll < 100 * load.polls_per_ms; poll++) {
        for (unsigned i = 0; i < load.events_per_poll; i++)
            coalescing_note_event(coalescing, (int)(1000 + events++ % load.sockets));
        pauses += coalescing_should_pause(coalescing, from_ms + poll / load.polls_per_ms);
    }
    return pauses;
}

static void many_clients_that_wake_it_one_by_one_make_it_pause(void **state)
{
    (void)state;
    assert_int_equal(pauses_under(&(struct coalescing){0}, 1000, (struct load){30, 1, 128}),
                     96 * 30);
}

static void no_other_load_is_delayed(void **state)
{
    static const struct load loads[] = {
        {100, 1, 2},  /* one fast client */
        {100, 2, 16}, /* a few */
        {10, 1, 999}, /* many, at a moderate rate */
        {4, 16, 128}, /* so many that each poll is full */
    };

    (void)state;
    for (size_t i = 0; i < sizeof(loads) / sizeof(*loads); i++)
        assert_int_equal(pauses_under(&(struct coalescing){0}, 1000, loads[i]), 0);
}

static void the_pauses_end_with_the_load(void **state)
{
    struct coalescing coalescing = {0};

    (void)state;
    pauses_under(&coalescing, 1000, (struct load){30, 1, 128});
    assert_false(coalescing_should_pause(&coalescing, 1099)); /* that poll found nothing */
    assert_int_equal(pauses_under(&coalescing, 1200, (struct load){1, 1, 128}), 0);
}

static unsigned pauses_in(struct coalescing *coalescing, struct flow flow)
{
    unsigned pauses = 0;

    for (unsigned poll = 0; poll < 100 * flow.polls_per_ms; poll++) {
        coalescing_note_event(coalescing, 7);
        coalescing_note_piece(coalescing, flow.piece, (poll * flow.piece) % flow.body + flow.piece);
        pauses += coalescing_should_pause(coalescing, 1000 + poll / flow.polls_per_ms);
    }
    return pauses;
}

static void a_long_body_in_small_pieces_makes_it_pause_while_it_lasts(void **state)
{
    struct coalescing coalescing = {0};

    (void)state;
    assert_int_equal(pauses_in(&coalescing, (struct flow){30, 32 << 10, 1 << 30}), 96 * 30);
    coalescing_note_event(&coalescing, 8);
    assert_false(coalescing_should_pause(&coalescing, 1099));
}

static void no_other_body_is_delayed(void **state)
{
    static const struct flow flows[] = {
        {30, 32 << 10, 128 << 10}, /* short ones, one after another */
        {30, 1 << 10, 1 << 30},    /* one that is made as it is sent */
        {30, 128 << 10, 1 << 30},  /* one that comes in large pieces already */
        {1, 32 << 10, 1 << 30},    /* a slow one */
    };

    (void)state;
    for (size_t i = 0; i < sizeof(flows) / sizeof(*flows); i++)
        assert_int_equal(pauses_in(&(struct coalescing){0}, flows[i]), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(many_clients_that_wake_it_one_by_one_make_it_pause),
        cmocka_unit_test(no_other_load_is_delayed),
        cmocka_unit_test(the_pauses_end_with_the_load),
        cmocka_unit_test(a_long_body_in_small_pieces_makes_it_pause_while_it_lasts),
        cmocka_unit_test(no_other_body_is_delayed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

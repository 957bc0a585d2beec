/* The bounds of the list of events. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "lb/base/events.h"

struct seen {
    size_t counts[EVENT_KIND_COUNT];
    uint64_t oldest_id;
    char newest[EVENT_MESSAGE_MAX];
};

static void see(const struct event *event, void *context)
{
    struct seen *seen = context;

    assert_true(strlen(event->message) < EVENT_MESSAGE_MAX);
    if (seen->oldest_id)
        assert_true(event->id < seen->oldest_id);
    else
        memcpy(seen->newest, event->message, strlen(event->message) + 1);
    seen->oldest_id = event->id;
    seen->counts[event->kind]++;
}

static void a_flood_of_one_kind_keeps_the_other(void **state)
{
    struct seen seen = {0};

    (void)state;
    event_info(EVENT_CONFIG, NULL, "reloaded");
    for (int i = 0; i < 2 * EVENTS_KEPT + 1; i++)
        event_warning(EVENT_HEALTH, "default", "flap %d", i);
    events_visit(see, &seen);
    assert_int_equal(seen.counts[EVENT_HEALTH], EVENTS_KEPT);
    assert_int_equal(seen.counts[EVENT_CONFIG], 1);
    assert_string_equal(seen.newest, "flap 200");
}

static void a_long_message_is_cut_between_characters(void **state)
{
    (void)state;
    for (int padding = EVENT_MESSAGE_MAX - 12; padding < EVENT_MESSAGE_MAX - 6; padding++) {
        struct seen seen = {0};

        event_info(EVENT_CONFIG, NULL, "%*s€€€€€€", padding, "");
        events_visit(see, &seen);
        assert_string_equal(seen.newest + strlen(seen.newest) - 3, "...");
        assert_int_equal((strlen(seen.newest + padding) - 3) % strlen("€"), 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flood_of_one_kind_keeps_the_other),
        cmocka_unit_test(a_long_message_is_cut_between_characters),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

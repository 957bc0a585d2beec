/* Windows against a simulated path: a sender, a delay each way, and a reader with a set pace. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <sys/param.h>

#include "lb/base/block.h"
#include "lb/http2/byte_queue.h"
#include "lb/http2/window.h"

#define MIB (1U << 20)
#define DELAY_MS 50
#define AMPLE MIB /* bytes in a millisecond */

struct path {
    struct window window;
    uint32_t send_rate, read_rate;
    uint32_t sendable, credit, queued; /* `credit` is `sendable` as the receiver sees it */
    uint32_t data[DELAY_MS], updates[DELAY_MS];
    uint64_t read;
    bool has_overrun;
};

static uint64_t now_ms = 1;

static struct path path_of(uint32_t send_rate, uint32_t read_rate)
{
    return (struct path){.send_rate = send_rate,
                         .read_rate = read_rate,
                         .sendable = WINDOW_BASE,
                         .credit = WINDOW_BASE};
}

static void step(struct path *path, uint32_t cap)
{
    uint32_t *data = &path->data[now_ms % DELAY_MS], *update = &path->updates[now_ms % DELAY_MS];

    path->credit -= *data;
    path->queued += *data;
    if (*data && !window_note_arrival(&path->window, *data, path->queued, cap, now_ms))
        path->has_overrun = true;
    path->sendable += *update;
    *data = MIN(path->sendable, path->send_rate);
    path->sendable -= *data;

    uint32_t count = MIN(path->queued, path->read_rate);
    path->queued -= count;
    path->read += count;
    struct window_use use = {path->credit, path->queued, UINT64_MAX, cap, now_ms};
    *update = count ? window_note_read(&path->window, count, &use) : 0;
    path->credit += *update;
    if (now_ms % WINDOW_REVIEW_MS == 0 && path->window.held)
        window_review(&path->window, path->queued, cap);
}

/* Each path's `read` is then what it moved in this time. */
static void run(struct path *paths, size_t count, uint32_t cap, unsigned seconds)
{
    for (size_t i = 0; i < count; i++)
        paths[i].read = 0;
    for (uint64_t end_ms = now_ms + seconds * 1000ULL; now_ms < end_ms; now_ms++) {
        uint64_t held = 0;

        for (size_t i = 0; i < count; i++)
            step(&paths[i], cap);
        for (size_t i = 0; i < count; i++) {
            assert_true(paths[i].has_overrun ||
                        paths[i].queued <= WINDOW_BASE + paths[i].window.held);
            assert_true(paths[i].credit + paths[i].queued <= WINDOW_MAX);
            held += paths[i].window.held;
        }
        assert_true(held <= cap);
    }
}

static void finish(struct path *paths, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        assert_false(paths[i].has_overrun);
        window_deinit(&paths[i].window);
    }
}

static void a_fast_stream_fills_a_long_path(void **state)
{
    struct path path = path_of(AMPLE, AMPLE);

    (void)state;
    run(&path, 1, 256 * MIB, 1);
    assert_true(path.read > 25000000);
    run(&path, 1, 256 * MIB, 1);
    assert_true(path.read > 60000000);
    finish(&path, 1);
}

static void a_slow_sender_or_reader_gets_its_pace_and_a_narrow_window(void **state)
{
    struct path paths[] = {path_of(2000, AMPLE), path_of(AMPLE, 2000), path_of(20, AMPLE)};

    (void)state;
    run(paths, 3, 256 * MIB, 3);
    run(paths, 3, 256 * MIB, 1);
    assert_true(paths[0].read >= 1900000 && paths[1].read >= 1900000);
    assert_true(paths[0].window.held < MIB && paths[1].window.held < MIB);
    assert_int_equal(paths[2].window.held, 0);
    finish(paths, 3);
}

static void latecomers_get_an_equal_share(void **state)
{
    struct path paths[8];

    (void)state;
    for (size_t i = 0; i < 8; i++)
        paths[i] = path_of(AMPLE, AMPLE);
    run(paths, 2, 16 * MIB, 3);
    run(paths, 8, 16 * MIB, 8);
    run(paths, 8, 16 * MIB, 1);
    for (size_t i = 1; i < 8; i++)
        assert_in_range(paths[i].read, paths[0].read / 2, paths[0].read * 2);
    finish(paths, 8);
}

static void streams_that_stall_in_full_flow_stay_within_the_cap(void **state)
{
    struct path paths[20];

    (void)state;
    for (size_t i = 0; i < 20; i++) {
        paths[i] = path_of(AMPLE, AMPLE);
        run(paths, i + 1, 8 * MIB, 1);
        paths[i].read_rate = 0;
    }
    run(paths, 20, 8 * MIB, 3);
    finish(paths, 20);
}

static void quiet_streams_hold_nothing_and_cannot_pass_the_cap_on_waking(void **state)
{
    struct path paths[10];

    (void)state;
    for (size_t i = 0; i < 10; i++) {
        paths[i] = path_of(AMPLE, AMPLE);
        run(paths, i + 1, 32 * MIB, 1);
        assert_true(paths[i].read > 25000000);
        paths[i].send_rate = 0;
        run(paths, i + 1, 32 * MIB, 3);
        assert_int_equal(paths[i].window.held, 0);
    }
    unsigned overruns = 0;
    for (size_t i = 0; i < 10; i++) {
        paths[i].send_rate = AMPLE;
        paths[i].read_rate = 0;
        run(paths, i + 1, 32 * MIB, 1);
        assert_true(i >= 4 || !paths[i].has_overrun);
        overruns += paths[i].has_overrun;
    }
    assert_true(overruns > 0);
    for (size_t i = 0; i < 10; i++)
        window_deinit(&paths[i].window);
}

static void with_no_budget_a_stream_still_moves(void **state)
{
    struct path path = path_of(AMPLE, AMPLE);

    (void)state;
    run(&path, 1, 0, 2);
    assert_in_range(path.read, 1000000, 20 * WINDOW_BASE);
    finish(&path, 1);
}

static void a_queue_gives_back_what_it_was_given(void **state)
{
    static char text[200000];
    struct byte_queue queue = {0};
    size_t written = 0, read = 0;

    (void)state;
    for (size_t i = 0; i < sizeof(text); i++)
        text[i] = (char)(i % 251);
    for (size_t size = 1; size < 100000 || queue.first; size += size / 3 + 1) {
        if (size < 100000) {
            assert_int_equal(byte_queue_append(&queue, (struct span){text + written % 251, size}),
                             0);
            written += size;
        }
        struct span taken = size % 3 == 0 || size >= 100000 ? byte_queue_take(&queue) : SPAN("");
        assert_memory_equal(taken.ptr, text + read % 251, taken.len);
        read += taken.len;
        assert_int_equal(queue.length, written - read);
    }
    assert_int_equal(read, written);
    block_cache_clear();
}

/* Blocks that were freed stay in the cache, so its size is no less than the queue's peak. */
static void no_size_of_frame_makes_a_queue_add_more_than_256_kib(void **state)
{
    static const size_t sizes[] = {1, 9, 1000, 4097, 8193, 16384};
    static const char frame[16384];

    (void)state;
    for (size_t i = 0; i < sizeof(sizes) / sizeof(*sizes); i++) {
        struct byte_queue queue = {0};

        block_cache_clear();
        for (unsigned round = 0; round < 40; round++) {
            while (queue.length + sizes[i] <= WINDOW_BASE)
                assert_int_equal(byte_queue_append(&queue, (struct span){frame, sizes[i]}), 0);
            byte_queue_take(&queue);
        }
        byte_queue_deinit(&queue);
        block_cache_trim(); /* the next one frees all that is unused since */
        assert_in_range(block_cache_trim(), WINDOW_BASE, WINDOW_BASE + (256 << 10));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fast_stream_fills_a_long_path),
        cmocka_unit_test(a_slow_sender_or_reader_gets_its_pace_and_a_narrow_window),
        cmocka_unit_test(latecomers_get_an_equal_share),
        cmocka_unit_test(streams_that_stall_in_full_flow_stay_within_the_cap),
        cmocka_unit_test(quiet_streams_hold_nothing_and_cannot_pass_the_cap_on_waking),
        cmocka_unit_test(with_no_budget_a_stream_still_moves),
        cmocka_unit_test(a_queue_gives_back_what_it_was_given),
        cmocka_unit_test(no_size_of_frame_makes_a_queue_add_more_than_256_kib),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Questions are answered in every round. The survey and the merge cost more, and are paced. */
#include "admin/fleet/round.h"

#include <stdlib.h>

#include "admin/fleet/held.h"
#include "admin/fleet/merge.h"
#include "admin/fleet/roll_call.h"
#include "lb/base/clock.h"

#define PAUSE_MIN_MS 500
#define PAUSE_FACTOR 100 /* times the CPU time that they took */

static uint64_t longest_life_ms(const struct snapshot *snapshot)
{
    uint64_t longest_ms = 0;

    for (uint32_t i = 0; i < snapshot->pool_count; i++) {
        const struct pool_settings *pool = snapshot->pools[i]->settings;

        longest_ms = pool->session_idle_ms > longest_ms ? pool->session_idle_ms : longest_ms;
        longest_ms = pool->remember_ms > longest_ms ? pool->remember_ms : longest_ms;
    }
    return longest_ms;
}

/* Without Redis, the process that has replaced another has whatever is left of its keys. */
static bool has_keys(const struct round *round, const struct peer *peer)
{
    return round->shares_keys || !peer->is_replaced || peer->is_registered;
}

static void merge_all(const struct round *round)
{
    uint64_t wall_ms = round->time.now_ms + round->time.wall_offset_ms;
    size_t count = 1;

    list_for_each (link, round->peers)
        count++;

    struct merge_source *sources = calloc(count, sizeof(*sources)), *next = sources;
    if (!sources)
        return;
    *next++ = (struct merge_source){round->parts, true};
    list_for_each (link, round->peers)
        *next++ = (struct merge_source){peer_of(link)->parts, has_keys(round, peer_of(link))};
    merge_surveys(round->snapshot, sources, count,
                  round->is_cut_off || round->is_paused || peers_are_partial(round->peers, wall_ms),
                  round->time);
    free(sources);
}

static void answer_all(const struct round *round)
{
    json_t *answers = json_object(), *former = json_object_get(round->former, "answers");

    roll_call_answer(answers, json_object_get(round->draft, "asks"), former, round->snapshot,
                     round->is_stopping, round->time.now_ms);
    list_for_each (link, round->peers)
        roll_call_answer(answers, json_object_get(peer_of(link)->head, "asks"), former,
                         round->snapshot, round->is_stopping, round->time.now_ms);
    json_object_set_new(round->draft, "answers", answers);
}

void round_work(struct round *round)
{
    uint64_t began_ms = clock_ms(CLOCK_THREAD_CPUTIME_ID);

    if (round->time.now_ms >= round->next_survey_ms) {
        round->keep_ms = longest_life_ms(round->snapshot);
        if (survey_take(round->parts, round->snapshot, round->time) == 0)
            merge_all(round);

        uint64_t pause_ms = (clock_ms(CLOCK_THREAD_CPUTIME_ID) - began_ms) * PAUSE_FACTOR;
        round->next_survey_ms =
            round->time.now_ms + (pause_ms > PAUSE_MIN_MS ? pause_ms : PAUSE_MIN_MS);
    }
    answer_all(round);
    if (!round->is_paused)
        held_exchange(round->draft, round->snapshot, round->peers, round->time);
}

void round_deinit(struct round *round)
{
    snapshot_unref(round->snapshot);
    for (unsigned part = 0; part < SURVEY_PARTS; part++)
        part_clear(&round->parts[part]);
}

/* Goes round and round: list the heads, get the parts that have changed, work on another thread,
 * put our parts that have changed, put our head. One thing at a time, so while that thread runs,
 * the peers and the parts are its to read. */
#include "admin/fleet/tally.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "admin/base/background.h"
#include "admin/base/timer.h"
#include "admin/fleet/board.h"
#include "admin/fleet/budget.h"
#include "admin/fleet/roll_call.h"
#include "admin/fleet/round.h"
#include "lb/base/clock.h"
#include "lb/base/log.h"

#define ROUND_MS 1000
#define HURRIED_ROUND_MS 200 /* while a request waits, or parts are left to get or put */
#define CALLS_PER_STAGE 16   /* so that a question never waits for all the parts */
#define LEAVE_MS 2000
#define PART_SIZE_MAX (4U << 20)

enum stage {
    STAGE_PAUSE,
    STAGE_LIST,
    STAGE_REMOVE,
    STAGE_GET,
    STAGE_WORK,
    STAGE_PUT_PART,
    STAGE_PUT_HEAD,
};

struct tally {
    uv_timer_t timer;
    struct control *control;
    struct board *board;
    json_t *identity; /* the fields of our head that never change */
    const char *id;
    bool is_stopping;
    struct list peers;

    enum stage stage;
    unsigned stage_calls;
    bool is_behind;
    char failure[sizeof(((struct problem *)NULL)->message)]; /* of the last round, or empty */
    struct peer *getting;
    unsigned put_part;

    struct background *background;
    struct round round;
    json_t *draft; /* of the next head */

    json_t *head; /* as it is on the board, but for `due_ms` */
    uint64_t posted[SURVEY_PARTS], heartbeat_ms;
    struct budget budget;

    uv_timer_t deadline; /* for `calls`, or for leaving */
    struct list calls;
    uint64_t call_count;

    void (*left)(void *context); /* NULL until it leaves */
    void *context;
    bool is_last; /* this round is */
};

/* The offset stays until the wall clock is set, or its jitter would change the digests. */
static struct survey_time time_now(const struct tally *tally)
{
    uint64_t now_ms = clock_ms(CLOCK_MONOTONIC);
    uint64_t offset_ms = clock_ms(CLOCK_REALTIME) - now_ms;
    bool is_set = llabs((long long)(offset_ms - tally->round.time.wall_offset_ms)) > 250;

    return (struct survey_time){now_ms, is_set ? offset_ms : tally->round.time.wall_offset_ms};
}

static void settle_calls(struct tally *tally, bool is_final)
{
    struct roll_call_view view = {control_snapshot(tally->control), &tally->peers, tally->head,
                                  *tally->failure ? tally->failure : NULL, time_now(tally)};

    roll_call_settle(&tally->calls, &view, is_final);
}

static void on_deadline(uv_timer_t *timer)
{
    struct tally *tally = timer->data;

    settle_calls(tally, false);
    if (list_is_empty(&tally->calls))
        uv_timer_stop(timer);
}

static void begin_round(uv_timer_t *timer);

static void on_left(uv_timer_t *timer)
{
    struct tally *tally = timer->data;

    uv_timer_stop(&tally->deadline);
    uv_timer_stop(&tally->timer);
    tally->left(tally->context);
}

static void note_failure(struct tally *tally, const char *failure)
{
    if (failure && !*tally->failure && (!tally->is_stopping || tally->is_last))
        log_warning("cannot share the counts of sessions through %s: %s", tally->board->name,
                    failure);
    if (failure != tally->failure)
        snprintf(tally->failure, sizeof(tally->failure), "%s", failure ? failure : "");
}

static void end_round(struct tally *tally, const char *failure)
{
    bool is_hurried = !failure && (tally->is_behind || !list_is_empty(&tally->calls));

    note_failure(tally, failure);
    tally->stage = STAGE_PAUSE;
    if (tally->left)
        uv_timer_start(&tally->timer, tally->is_last ? on_left : begin_round, 0, 0);
    else
        uv_timer_start(&tally->timer, begin_round, is_hurried ? HURRIED_ROUND_MS : ROUND_MS, 0);
    settle_calls(tally, false);
}

static const char *failure_of(int error)
{
    return error == -ENOMEM ? "out of memory" : "it cannot be reached";
}

static void put(struct tally *tally, int part, struct span bytes)
{
    int error = tally->board->methods->put(tally->board, tally->id, part, bytes);

    tally->stage = part == BOARD_HEAD ? STAGE_PUT_HEAD : STAGE_PUT_PART;
    if (error)
        end_round(tally, failure_of(error));
    else
        budget_spend(&tally->budget, bytes.len);
}

/* Completes the draft but for `due_ms`. An instance that could not post its last sessions does not
 * say that it has left, so the others wait for it as for one that is silent. */
static int finish_draft(struct tally *tally)
{
    json_auto_t *parts = json_object();
    bool is_paused = tally->board->is_paused, has_left = tally->is_last;
    char key[DECIMAL_MAX];

    for (unsigned part = 0; part < SURVEY_PARTS; part++) {
        has_left &= !is_paused || tally->posted[part] == tally->round.parts[part].digest;
        snprintf(key, sizeof(key), "%u", part);
        if (tally->posted[part] &&
            json_object_set_new(parts, key, json_sprintf("%016" PRIx64, tally->posted[part])))
            return -ENOMEM;
    }
    uint64_t keep_ms = has_left && !json_object_size(parts) ? 0 : tally->round.keep_ms;
    return json_object_update_new(
        tally->draft, json_pack("{sO sI sb sb}", "parts", parts, "keep_ms", (json_int_t)keep_ms,
                                "has_left", has_left, "is_paused", is_paused));
}

static void put_head(struct tally *tally)
{
    struct survey_time time = time_now(tally);
    bool has_heartbeat = !tally->board->has_registry || tally->is_stopping;
    uint64_t next_ms = time.now_ms + (tally->is_last ? 0 : tally->board->heartbeat_ms);
    uint64_t due_ms = has_heartbeat ? next_ms + time.wall_offset_ms : 0;
    bool is_due = tally->is_last || (has_heartbeat && time.now_ms >= tally->heartbeat_ms);
    int error = finish_draft(tally);

    if (!error && !is_due &&
        (!budget_allows_head(&tally->budget) || json_equal(tally->draft, tally->head))) {
        end_round(tally, NULL);
        return;
    }
    json_auto_t *head = error ? NULL : json_copy(tally->draft);
    char *text = json_object_set_new(head, "due_ms", json_integer((json_int_t)due_ms))
                     ? NULL
                     : json_dumps(head, JSON_COMPACT);
    if (text)
        put(tally, BOARD_HEAD, span_of(text));
    else
        end_round(tally, failure_of(-ENOMEM));
    free(text);
}

static bool may_put_part(struct tally *tally)
{
    budget_refill(&tally->budget, tally->board->bytes_per_s, uv_now(tally->timer.loop));
    if (tally->board->is_paused)
        return false;
    if (tally->is_last)
        return uv_timer_get_due_in(&tally->deadline) > LEAVE_MS / 2;
    tally->is_behind |= tally->stage_calls == CALLS_PER_STAGE;
    return budget_allows_part(&tally->budget) && tally->stage_calls++ < CALLS_PER_STAGE;
}

/* In turn, so that a short budget delays every part alike. One that is empty only leaves the head.
 */
static void put_next(struct tally *tally)
{
    bool may_put = may_put_part(tally);

    for (unsigned i = 1; i <= SURVEY_PARTS; i++) {
        unsigned index = (tally->put_part + i) % SURVEY_PARTS;
        const struct part *part = &tally->round.parts[index];

        if (!part->digest) {
            tally->posted[index] = 0;
        } else if (may_put && part->digest != tally->posted[index]) {
            tally->put_part = index;
            put(tally, (int)index, (struct span){part->bytes, part->size});
            return;
        }
    }
    put_head(tally);
}

static void work(void *context)
{
    round_work(&((struct tally *)context)->round);
}

static void on_worked(void *context)
{
    struct tally *tally = context;

    tally->background = NULL;
    snapshot_unref(tally->round.snapshot);
    tally->round.snapshot = NULL;
    tally->stage_calls = 0;
    if (tally->round.is_cut_off)
        end_round(tally, tally->failure);
    else
        put_next(tally);
}

/* With a failure it works too, since what the others have told still expires. */
static void start_work(struct tally *tally, const char *failure)
{
    struct round *round = &tally->round;

    if (failure)
        note_failure(tally, failure);
    tally->stage = STAGE_WORK;
    round->snapshot = snapshot_ref(control_snapshot(tally->control));
    round->time = time_now(tally);
    round->draft = tally->draft;
    round->former = tally->head;
    round->is_cut_off = failure != NULL;
    round->is_paused = tally->board->is_paused;
    round->is_stopping = tally->is_stopping;
    if (tally->is_last)
        round->next_survey_ms = 0;
    if (background_start(&tally->background, tally->timer.loop, work, on_worked, tally) < 0) {
        snapshot_unref(round->snapshot);
        round->snapshot = NULL;
        end_round(tally, failure_of(-ENOMEM));
    }
}

static bool find_stale_part(struct tally *tally, struct peer *peer)
{
    for (unsigned i = 1; i <= SURVEY_PARTS; i++) {
        unsigned part = (peer->got_part + i) % SURVEY_PARTS;
        uint64_t digest = peer_posted_digest(peer, part);

        if (!digest) {
            part_clear(&peer->parts[part]);
        } else if (digest != peer->parts[part].digest) {
            tally->getting = peer;
            peer->got_part = part;
            return true;
        }
    }
    return false;
}

/* A peer that has had a turn goes to the back. */
static void get_next(struct tally *tally)
{
    tally->is_behind = tally->stage_calls++ == CALLS_PER_STAGE;
    list_for_each (link, &tally->peers) {
        struct peer *peer = peer_of(link);

        if (tally->is_behind || !find_stale_part(tally, peer))
            continue;
        list_remove(link);
        list_append(&tally->peers, link);
        tally->stage = STAGE_GET;
        int error = tally->board->methods->get(tally->board, peer->id, (int)peer->got_part);
        if (error)
            start_work(tally, failure_of(error));
        return;
    }
    start_work(tally, NULL);
}

/* Where the board has lost a part, or memory is out, the last one stands. */
static void take_part(struct peer *peer, struct span bytes)
{
    struct part *part = &peer->parts[peer->got_part];
    char *copy = bytes.len && bytes.len <= PART_SIZE_MAX ? malloc(bytes.len) : NULL;

    if (copy) {
        part_clear(part);
        *part = (struct part){memcpy(copy, bytes.ptr, bytes.len), bytes.len, 0};
    }
    part->digest = peer_posted_digest(peer, peer->got_part);
}

static void take_list(struct tally *tally, const struct board_reply *reply)
{
    struct survey_time time = time_now(tally);
    uint64_t wall_ms = time.now_ms + time.wall_offset_ms;

    if (!peers_update(&tally->peers, reply->heads, reply->registered, tally->head, wall_ms)) {
        memset(tally->posted, 0, sizeof(tally->posted));
        json_decref(tally->head);
        tally->head = json_incref(tally->identity);
    }
    struct peer *expired = peers_find_expired(&tally->peers, tally->round.keep_ms, wall_ms);
    bool is_removing = expired && tally->board->methods->remove(tally->board, expired->id) == 0;

    if (expired)
        peer_free(expired);
    tally->stage_calls = 0;
    if (is_removing)
        tally->stage = STAGE_REMOVE;
    else
        get_next(tally);
}

static void take_head_put(struct tally *tally)
{
    json_decref(tally->head);
    tally->head = json_incref(tally->draft);
    tally->heartbeat_ms = time_now(tally).now_ms + tally->board->heartbeat_ms / 2;
    end_round(tally, NULL);
}

static void on_reply(void *context, const struct board_reply *reply)
{
    struct tally *tally = context;

    if (reply->failure && tally->stage < STAGE_WORK) {
        start_work(tally, reply->failure);
    } else if (reply->failure) {
        end_round(tally, reply->failure);
    } else if (tally->stage == STAGE_LIST) {
        take_list(tally, reply);
    } else if (tally->stage == STAGE_PUT_PART) {
        tally->posted[tally->put_part] = tally->round.parts[tally->put_part].digest;
        put_next(tally);
    } else if (tally->stage == STAGE_PUT_HEAD) {
        take_head_put(tally);
    } else {
        if (tally->stage == STAGE_GET)
            take_part(tally->getting, reply->bytes);
        get_next(tally);
    }
}

/* The questions are fixed before the list is read, so that it has every instance that must answer.
 */
static void begin_round(uv_timer_t *timer)
{
    struct tally *tally = timer->data;
    json_t *asks = roll_call_asks(&tally->calls);
    bool is_thorough = json_object_size(asks) > 0;

    json_decref(tally->draft);
    tally->draft = json_copy(tally->identity);
    tally->is_last = tally->left != NULL;
    tally->is_behind = false;
    tally->stage = STAGE_LIST;

    int error = json_object_set_new(tally->draft, "asks", asks) ? -ENOMEM : 0;
    if (!error && !tally->is_last)
        error = tally->board->methods->list(tally->board, is_thorough);
    if (error || tally->is_last)
        start_work(tally, error ? failure_of(error) : NULL);
}

static void ask_fleet(struct api_request *request)
{
    struct tally *tally = api_context(request);

    if (!tally) {
        api_reply_json(request, 200, json_pack("{sb}", "shared", false));
        return;
    }
    if (!roll_call_begin(&tally->calls, request, tally->id, ++tally->call_count,
                         time_now(tally).now_ms))
        return;
    if (!uv_is_active((uv_handle_t *)&tally->deadline))
        uv_timer_start(&tally->deadline, on_deadline, HURRIED_ROUND_MS, HURRIED_ROUND_MS);
    if (tally->stage == STAGE_PAUSE && uv_timer_get_due_in(&tally->timer) > HURRIED_ROUND_MS)
        uv_timer_start(&tally->timer, begin_round, HURRIED_ROUND_MS, 0);
}

const struct api_route tally_routes[] = {
    {"GET", "/v1/pools/{pool}/fleet/{name}", ask_fleet, 0},
    {0},
};

int tally_new(struct tally **out, struct control *control, const struct etcd_settings *etcd,
              const json_t *identity, struct problem *problem)
{
    uv_loop_t *loop = control_loop(control);
    struct board *board = NULL;
    int error = board_new(&board, control, etcd, problem);

    if (!board)
        return error;

    json_t *fields = json_pack(
        "{si sO sO sI}", "format", HEAD_FORMAT, "id", json_object_get(identity, "id"), "name",
        json_object_get(identity, "name"), "started_ms", (json_int_t)clock_ms(CLOCK_REALTIME));
    struct tally *tally = fields ? malloc(sizeof(*tally)) : NULL;

    if (!tally) {
        json_decref(fields);
        board->methods->free(board);
        return problem_no_memory(problem);
    }
    *tally = (struct tally){.control = control,
                            .board = board,
                            .identity = fields,
                            .id = json_string_value(json_object_get(fields, "id")),
                            .round = {.peers = &tally->peers, .shares_keys = board->shares_keys},
                            .head = json_incref(fields)};
    list_init(&tally->peers);
    list_init(&tally->calls);
    board->done = on_reply;
    board->context = tally;
    uv_timer_init(loop, &tally->timer);
    uv_timer_init(loop, &tally->deadline);
    tally->timer.data = tally->deadline.data = tally;
    uv_timer_start(&tally->timer, begin_round, 0, 0);
    *out = tally;
    return 0;
}

void tally_retire(struct tally *tally)
{
    if (!tally)
        return;
    tally->is_stopping = true;
    tally->heartbeat_ms = 0;
    settle_calls(tally, true);
}

void tally_leave(struct tally *tally, void (*left)(void *context), void *context)
{
    if (!tally)
        left(context);
    if (!tally || tally->left)
        return;
    tally->left = left;
    tally->context = context;
    uv_timer_start(&tally->deadline, on_left, LEAVE_MS, 0);
    if (tally->stage == STAGE_PAUSE)
        uv_timer_start(&tally->timer, begin_round, 0, 0);
}

static void on_deadline_closed(uv_handle_t *deadline)
{
    timer_close_and_free(&((struct tally *)deadline->data)->timer);
}

void tally_free(struct tally *tally)
{
    if (!tally)
        return;
    background_cancel(tally->background);
    tally->board->methods->free(tally->board);
    round_deinit(&tally->round);
    list_for_each (link, &tally->peers)
        peer_free(peer_of(link));
    json_decref(tally->identity);
    json_decref(tally->head);
    json_decref(tally->draft);
    uv_timer_stop(&tally->timer);
    uv_close((uv_handle_t *)&tally->deadline, on_deadline_closed);
}

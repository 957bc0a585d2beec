/* drain --wait. An upstream counts as unused only for as long as ringlb has watched it, and in a
 * fleet only once every instance has said so. Progress goes to stderr, which leaves stdout to
 * --json. */
#include <math.h>
#include <unistd.h>
#include <uv.h>

#include "admin/ctl/verb.h"

#define POLL_INTERVAL_MS 500
#define LOG_INTERVAL_MS 5000 /* between lines, when stderr is not a terminal */

struct drain_progress {
    long long active, remembered, sessions;
    double idle_seconds;    /* infinite if it has not been seen in use */
    double watched_seconds; /* infinite if the name stands for no member */
    bool is_unwatched;      /* an old process still runs, and cannot tell what it has open */
    bool has_unseen_sessions;
    bool is_active_again;
    bool can_ask_fleet; /* version 0.1.0 cannot */
    size_t missing;     /* the instances that have not vouched for it */
};

static uint64_t now_ms(void)
{
    return uv_hrtime() / 1000000;
}

/* Version 0.1.0 does not say how long it has watched, so only our own wait can be vouched for. */
static void add_member(struct drain_progress *left, const json_t *member, double waited_seconds)
{
    const json_t *watched = json_object_get(member, "watched_seconds");
    const json_t *idle = json_object_get(member, "idle_seconds");

    left->active += json_integer_value(json_object_get(member, "active"));
    left->remembered += json_integer_value(json_object_get(member, "remembered"));
    left->sessions += json_integer_value(json_object_get(member, "sessions"));
    left->watched_seconds =
        fmin(left->watched_seconds, watched ? json_number_value(watched) : waited_seconds);
    left->is_unwatched |= json_is_null(watched);
    left->has_unseen_sessions |= json_is_false(json_object_get(member, "sessions_complete"));
    if (json_is_number(idle))
        left->idle_seconds = fmin(left->idle_seconds, json_number_value(idle));
    left->can_ask_fleet = json_object_get(member, "sessions") != NULL;
    left->is_active_again |= reply_has_text(member, "state", "active");
}

/* An upstream with `dns` stands for every member whose origin it is. */
static enum ctl_status read_remainder(const struct command *command, uint64_t waited_ms,
                                      struct drain_progress *out)
{
    const char *name = command->options->arguments[0];
    struct call call = {.pool = command->pool, .route = "/upstreams"};
    json_t *reply, *member;
    enum ctl_status status = admin_client_call(command->client, &call, &reply);
    size_t i;

    if (status)
        return status;
    *out = (struct drain_progress){.idle_seconds = INFINITY, .watched_seconds = INFINITY};
    json_array_foreach (json_object_get(reply, "upstreams"), i, member)
        if (reply_has_text(member, "name", name) || reply_has_text(member, "origin", name))
            add_member(out, member, (double)waited_ms / 1000);
    json_decref(reply);
    return CTL_OK;
}

static void raise_to(long long *figure, const json_t *fleet, const char *field)
{
    if (json_integer_value(json_object_get(fleet, field)) > *figure)
        *figure = json_integer_value(json_object_get(fleet, field));
}

/* `fleet` may be NULL. Its figures include this instance's. */
static void add_fleet(struct drain_progress *left, const json_t *fleet)
{
    const json_t *idle = json_object_get(fleet, "idle_seconds");

    raise_to(&left->active, fleet, "active");
    raise_to(&left->sessions, fleet, "sessions");
    raise_to(&left->remembered, fleet, "remembered");
    if (json_is_number(idle))
        left->idle_seconds = fmin(left->idle_seconds, json_number_value(idle));
    left->has_unseen_sessions |= json_is_false(json_object_get(fleet, "sessions_complete"));
    left->missing = json_array_size(json_object_get(fleet, "waiting_for"));
}

static enum ctl_status ask_fleet(const struct command *command, json_t **fleet)
{
    struct call call = {
        .pool = command->pool, .route = "/fleet", .name = command->options->arguments[0]};

    json_decref(*fleet);
    *fleet = NULL;
    return admin_client_call(command->client, &call, fleet);
}

/* Whoever gives --idle has said how long a pause ends a pinned session. */
static bool is_empty(const struct drain_progress *left, const struct options *options)
{
    return left->active == 0 && left->remembered == 0 && !left->is_unwatched && !left->missing &&
           (left->sessions == 0 || (options->given & OPTION_IDLE)) &&
           fmin(left->idle_seconds, left->watched_seconds) * 1000 >= (double)options->idle_ms;
}

/* At a terminal the line is drawn over the one before, until the last. */
static void print_progress(const char *name, const struct drain_progress *left, const json_t *fleet,
                           bool is_last)
{
    bool is_terminal = isatty(STDERR_FILENO);
    const json_t *missing;
    char use[64] = "never used";
    size_t i;

    if (left->is_unwatched)
        snprintf(use, sizeof(use), "waiting for the old process to exit");
    else if (isfinite(left->idle_seconds) && left->idle_seconds <= left->watched_seconds)
        snprintf(use, sizeof(use), "last used %.0f s ago", left->idle_seconds);
    else if (isfinite(left->watched_seconds))
        snprintf(use, sizeof(use), "unused in the %.0f s watched", left->watched_seconds);
    fprintf(stderr, "%s%s: %lld in flight, %lld%s session%s, %lld remembered, %s",
            is_terminal ? "\r\033[K" : "", terminal_escape(span_of(name)).bytes, left->active,
            left->sessions, left->has_unseen_sessions ? " known" : "",
            left->sessions == 1 ? "" : "s", left->remembered, use);
    json_array_foreach (json_object_get(fleet, "waiting_for"), i, missing)
        fprintf(stderr, "; instance %s %s", terminal_field(missing, "instance").bytes,
                terminal_field(missing, "reason").bytes);
    /* Such a line may be too long to draw over. */
    fputs(is_terminal && !is_last && !left->missing ? "\r" : "\n", stderr);
}

static void print_drained(const char *name, const struct drain_progress *left, const json_t *fleet)
{
    struct terminal_text shown = terminal_escape(span_of(name));
    const json_t *gone;
    size_t i;

    json_array_foreach (json_object_get(fleet, "given_up"), i, gone)
        fprintf(stderr,
                "Warning: instance %s has been silent for longer than session_idle, and is taken "
                "to be gone.\n",
                terminal_field(gone, "instance").bytes);
    if (left->sessions)
        fprintf(stderr,
                "Warning: %s still has about %lld session%s, idle for longer than --idle.\n",
                shown.bytes, left->sessions, left->sessions == 1 ? "" : "s");
    if (left->has_unseen_sessions && json_is_true(json_object_get(fleet, "shared")))
        fprintf(
            stderr,
            "Warning: not every instance has watched %s for session_idle, so sessions that have "
            "paused may be unknown. A longer --idle waits for them.\n",
            shown.bytes);
    else if (left->has_unseen_sessions)
        fprintf(stderr,
                "Warning: ringlb has watched %s for only %.0f s, and cannot know of sessions that "
                "have paused for longer. A longer --idle waits for them.\n",
                shown.bytes, left->watched_seconds);
    fprintf(stderr, "%s is drained.\n", shown.bytes);
}

enum ctl_status drain_wait(const struct command *command, const json_t *change)
{
    const struct options *options = command->options;
    const char *name = options->arguments[0];
    uint64_t started_ms = now_ms(), next_line_ms = 0;
    json_auto_t *fleet = NULL;
    struct drain_progress left;

    (void)change;
    for (bool is_last = false; !is_last;) {
        enum ctl_status status = read_remainder(command, now_ms() - started_ms, &left);
        bool is_due = now_ms() >= next_line_ms;

        /* Each question costs the fleet writes, so it is put only for a line or for the end. */
        if (!status && left.can_ask_fleet && !left.is_active_again &&
            (is_due || is_empty(&left, options)))
            status = ask_fleet(command, &fleet);
        if (status)
            return status;
        add_fleet(&left, left.can_ask_fleet ? fleet : NULL);
        is_last = left.is_active_again || is_empty(&left, options) ||
                  now_ms() - started_ms >= options->wait_timeout_ms;
        if (is_last || is_due || (isatty(STDERR_FILENO) && !left.missing))
            print_progress(name, &left, fleet, is_last);
        if (is_due)
            next_line_ms = now_ms() + LOG_INTERVAL_MS;
        if (!is_last)
            uv_sleep(POLL_INTERVAL_MS);
    }
    if (left.is_active_again)
        return terminal_fail(CTL_FAILED, "%s was made active again", name);
    if (!is_empty(&left, options))
        return terminal_fail(CTL_TIMED_OUT, "timed out; %s is still draining", name);
    print_drained(name, &left, fleet);
    return CTL_OK;
}

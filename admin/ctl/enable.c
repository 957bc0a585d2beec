/* enable --wait. A server that was restarted a moment ago may still be listed as healthy, so only a
 * check that it passes during the wait counts. Progress goes to stderr. */
#include <uv.h>

#include "admin/ctl/verb.h"

#define POLL_INTERVAL_MS 250
#define OBSTACLE_MAX (2 * TERMINAL_TEXT_MAX)

struct readiness {
    const struct command *command;
    json_t *first_passes; /* each member's `checks_passed` when it was first seen */
    bool is_unchecked;
    char obstacle[OBSTACLE_MAX]; /* not escaped; empty when nothing is left to wait for */
};

static const char *text_of(const json_t *object, const char *field)
{
    const char *text = json_string_value(json_object_get(object, field));

    return text ? text : "-";
}

static void judge_member(struct readiness *readiness, const json_t *member)
{
    const char *name = text_of(member, "name");
    json_t *passes = json_object_get(member, "checks_passed");

    if (passes && !json_object_get(readiness->first_passes, name))
        json_object_set(readiness->first_passes, name, passes);
    readiness->is_unchecked = !passes;
    if (*readiness->obstacle)
        return;
    if (!json_is_true(json_object_get(member, "healthy")))
        snprintf(readiness->obstacle, OBSTACLE_MAX, "%s is down: %s", name,
                 text_of(member, "health_reason"));
    else if (json_equal(passes, json_object_get(readiness->first_passes, name)))
        snprintf(readiness->obstacle, OBSTACLE_MAX, "%s has yet to pass a health check", name);
}

/* An upstream with `dns` stands for its members, but for those that drain since they left DNS. */
static enum ctl_status judge_members(struct readiness *readiness)
{
    const struct command *command = readiness->command;
    const char *name = command->options->arguments[0];
    struct call call = {.pool = command->pool, .route = "/upstreams"};
    json_auto_t *reply = NULL;
    enum ctl_status status = admin_client_call(command->client, &call, &reply);
    bool is_active = false, has_members = false;
    const json_t *row;
    size_t i;

    if (status)
        return status;
    json_array_foreach (json_object_get(reply, "dns"), i, row)
        is_active |= reply_has_text(row, "name", name) &&
                     !reply_has_text(row, "state", "draining") &&
                     !reply_has_text(row, "state", "disabled");
    json_array_foreach (json_object_get(reply, "upstreams"), i, row) {
        if ((reply_has_text(row, "name", name) || reply_has_text(row, "origin", name)) &&
            reply_has_text(row, "state", "active")) {
            has_members = true;
            judge_member(readiness, row);
        }
    }
    if (!has_members && !is_active)
        return terminal_fail(CTL_FAILED, "%s was drained, disabled or removed meanwhile", name);
    if (!has_members)
        snprintf(readiness->obstacle, OBSTACLE_MAX, "%s has no member in DNS", name);
    return CTL_OK;
}

static enum ctl_status judge_fleet(struct readiness *readiness, json_int_t generation)
{
    const struct command *command = readiness->command;
    json_auto_t *fleet = NULL;
    enum ctl_status status =
        admin_client_call(command->client, &(struct call){.route = "/fleet"}, &fleet);
    const json_t *instance;
    size_t i;

    json_array_foreach (json_object_get(fleet, "instances"), i, instance) {
        const json_t *pool = json_object_get(json_object_get(instance, "pools"), command->pool);

        if (pool && json_integer_value(json_object_get(pool, "generation")) < generation)
            snprintf(readiness->obstacle, OBSTACLE_MAX, "instance %s has not enabled it yet",
                     text_of(instance, "name"));
    }
    return status;
}

static void print_ready(const struct readiness *readiness)
{
    struct terminal_text name = terminal_escape(span_of(readiness->command->options->arguments[0]));

    if (readiness->is_unchecked)
        fprintf(stderr,
                "Warning: this pool has no health checks, so ringlb cannot tell whether %s has "
                "finished starting. Switch them on with ringlb ctl set health=true.\n",
                name.bytes);
    fprintf(stderr, "%s is %s.\n", name.bytes, readiness->is_unchecked ? "enabled" : "up");
}

enum ctl_status enable_wait(const struct command *command, const json_t *change)
{
    json_auto_t *first_passes = json_object();
    struct readiness readiness = {.command = command, .first_passes = first_passes};
    uint64_t started_ns = uv_hrtime();
    char said[OBSTACLE_MAX] = "";

    for (;; uv_sleep(POLL_INTERVAL_MS)) {
        *readiness.obstacle = '\0';
        enum ctl_status status = judge_members(&readiness);

        if (!status && !*readiness.obstacle)
            status =
                judge_fleet(&readiness, json_integer_value(json_object_get(change, "generation")));
        if (status)
            return status;
        if (!*readiness.obstacle)
            break;
        if ((uv_hrtime() - started_ns) / 1000000 >= command->options->wait_timeout_ms)
            return terminal_fail(CTL_TIMED_OUT, "timed out; it stays enabled, but %s",
                                 readiness.obstacle);
        if (strcmp(said, readiness.obstacle) != 0)
            fprintf(stderr, "Waiting: %s\n", terminal_escape(span_of(readiness.obstacle)).bytes);
        memcpy(said, readiness.obstacle, sizeof(said));
    }
    print_ready(&readiness);
    return CTL_OK;
}

/* The verbs that change something, and the account of what moved. The API judges every value. */
#include "admin/ctl/table.h"
#include "admin/ctl/verb.h"

#define FLOWS_SHOWN 12

enum ctl_status change_submit(const struct command *command, struct call call, json_t **reply)
{
    call.pool = command->pool;
    if (command->options->given & OPTION_DRY_RUN) {
        call.parameter = "dry_run";
        call.value = "true";
    }
    return admin_client_call(command->client, &call, reply);
}

/* Takes `body`, which is NULL if an argument could not be put in JSON. */
static enum ctl_status submit_body(const struct command *command, struct call call, json_t *body,
                                   json_t **reply)
{
    enum ctl_status status;

    if (!body)
        return terminal_fail(CTL_USAGE, "an argument is not UTF-8 text");
    call.body = body;
    status = change_submit(command, call, reply);
    json_decref(body);
    return status;
}

static struct call upstream_call(const struct command *command, const char *method)
{
    return (struct call){
        .method = method, .route = "/upstreams", .name = command->options->arguments[0]};
}

/* Takes ADDRESS, NAME=ADDRESS, or NAME ADDRESS. A socket's path may hold "=". */
enum ctl_status change_add(const struct command *command, json_t **reply)
{
    const struct options *options = command->options;
    const char *first = options->arguments[0], *equals = strchr(first, '=');
    json_t *body;

    if (options->argument_count == 2)
        body = json_pack("{ss ss}", "name", first, "address", options->arguments[1]);
    else if (equals && !span_starts_with_nocase(span_of(first), SPAN("unix:")))
        body =
            json_pack("{ss% ss}", "name", first, (size_t)(equals - first), "address", equals + 1);
    else
        body = json_pack("{ss}", "address", first);
    if (json_object_update_new(body,
                               json_pack("{ss* ss* so*}", "weight", options->weight, "max_requests",
                                         options->max_requests, "backup",
                                         options->given & OPTION_BACKUP ? json_true() : NULL))) {
        json_decref(body);
        body = NULL;
    }
    return submit_body(command, (struct call){.method = "POST", .route = "/upstreams"}, body,
                       reply);
}

enum ctl_status change_remove(const struct command *command, json_t **reply)
{
    return change_submit(command, upstream_call(command, "DELETE"), reply);
}

static enum ctl_status patch_upstream(const struct command *command, const char *field,
                                      const char *value, json_t **reply)
{
    return submit_body(command, upstream_call(command, "PATCH"), json_pack("{ss}", field, value),
                       reply);
}

enum ctl_status change_enable(const struct command *command, json_t **reply)
{
    return patch_upstream(command, "state", "active", reply);
}

enum ctl_status change_disable(const struct command *command, json_t **reply)
{
    return patch_upstream(command, "state", "disabled", reply);
}

enum ctl_status change_drain(const struct command *command, json_t **reply)
{
    return patch_upstream(command, "state", "draining", reply);
}

enum ctl_status change_weight(const struct command *command, json_t **reply)
{
    return patch_upstream(command, "weight", command->options->arguments[1], reply);
}

/* A value is JSON if it reads as JSON, and otherwise text. */
static enum ctl_status submit_fields(const struct command *command, struct call call, size_t first,
                                     json_t **reply)
{
    const struct options *options = command->options;
    json_t *body = json_object();

    for (size_t i = first; i < options->argument_count; i++) {
        const char *field = options->arguments[i], *equals = strchr(field, '=');
        json_t *value = equals ? json_loads(equals + 1, JSON_DECODE_ANY, NULL) : NULL;

        if (!equals || json_object_setn_new(body, field, (size_t)(equals - field),
                                            value ? value : json_string(equals + 1)) < 0) {
            json_decref(body);
            return terminal_fail(CTL_USAGE, "\"%s\" is not FIELD=VALUE", field);
        }
    }
    return submit_body(command, call, body, reply);
}

enum ctl_status change_upstream_fields(const struct command *command, json_t **reply)
{
    return submit_fields(command, upstream_call(command, "PATCH"), 1, reply);
}

enum ctl_status change_fields(const struct command *command, json_t **reply)
{
    return submit_fields(command, (struct call){.method = "PATCH", .route = ""}, 0, reply);
}

enum ctl_status change_rebalance(const struct command *command, json_t **reply)
{
    return change_submit(command, (struct call){.method = "POST", .route = "/rebalance"}, reply);
}

/* The API lists the largest flows first. */
static void print_flows(const json_t *flows)
{
    static const struct column columns[] = {
        {"FROM", "from", CELL_TEXT},
        {"TO", "to", CELL_TEXT},
        {"KEYS", "share", CELL_PERCENT},
        {"", "share", CELL_BAR},
        {0},
    };
    json_t *shown = json_array();

    for (size_t i = 0; i < json_array_size(flows) && i < FLOWS_SHOWN; i++)
        json_array_append(shown, json_array_get(flows, i));
    putchar('\n');
    table_print(columns, shown);
    if (json_array_size(flows) > FLOWS_SHOWN)
        printf("and %zu more, which --json lists\n", json_array_size(flows) - FLOWS_SHOWN);
    json_decref(shown);
}

static void print_share(const json_t *moved, bool is_dry_run)
{
    long long lost = json_integer_value(json_object_get(moved, "sessions_lost"));

    printf("%s%.2f%% of keys %s", json_is_true(json_object_get(moved, "estimate")) ? "about " : "",
           json_number_value(json_object_get(moved, "share")) * 100,
           is_dry_run ? "would move" : "moved");
    if (lost)
        printf(", and this %s about %lld session%s", is_dry_run ? "would end" : "ended", lost,
               lost == 1 ? "" : "s");
    putchar('.');
}

static void warn_of_pool(const char *pool, const json_t *moved, bool is_dry_run)
{
    struct terminal_text name = terminal_escape(span_of(pool));

    if (json_is_true(json_object_get(moved, "sessions_unseen")))
        fprintf(stderr,
                "Warning: this %s sessions of pool %s that ringlb has not seen: it has been "
                "watching for less than session_idle.\n",
                is_dry_run ? "may end" : "may have ended", name.bytes);
    if (json_is_true(json_object_get(moved, "key_changed")))
        fprintf(stderr,
                "Warning: this %s the key of pool %s. A session whose requests get another key "
                "may end without being counted.\n",
                is_dry_run ? "would change" : "changed", name.bytes);
    if (json_is_true(json_object_get(moved, "none_available")))
        fprintf(stderr,
                "Warning: this %s the last available upstream of pool %s, leaving none for new "
                "sessions.\n",
                is_dry_run ? "would take out" : "took out", name.bytes);
}

void warn_of_change(const struct command *command, const json_t *reply)
{
    bool is_dry_run = json_is_true(json_object_get(reply, "dry_run"));
    const char *name;
    json_t *pool;

    if (command->pool)
        warn_of_pool(command->pool, json_object_get(reply, "moved"), is_dry_run);
    json_object_foreach (json_object_get(reply, "pools"), name, pool)
        warn_of_pool(name, json_object_get(pool, "moved"), is_dry_run);
}

void print_generation(const json_t *reply)
{
    printf(" Generation %lld, %s.\n",
           (long long)json_integer_value(json_object_get(reply, "generation")),
           json_is_true(json_object_get(reply, "persisted")) ? "saved" : "kept until ringlb stops");
}

static void print_sessions(const json_t *moved, bool is_dry_run)
{
    long long lost = json_integer_value(json_object_get(moved, "sessions_lost"));

    if (lost)
        printf("this %s about %lld session%s.", is_dry_run ? "would end" : "ended", lost,
               lost == 1 ? "" : "s");
    else
        printf("no %ssession %s.",
               json_is_true(json_object_get(moved, "sessions_unseen")) ? "known " : "",
               is_dry_run ? "would end" : "ended");
}

static void note_keyless(struct admin_client *client, const char *name, json_t *reply)
{
    json_auto_t *pool = admin_client_try(client, &(struct call){.pool = name, .route = ""});
    const json_t *key = json_object_get(pool, "key");

    if (json_is_array(key) && json_array_size(key) == 0 &&
        !json_object_get(json_object_get(reply, "moved"), "key_changed"))
        json_object_set_new(reply, "is_keyless", json_true());
}

void change_note_keyless(const struct command *command, json_t *reply)
{
    const char *name;
    json_t *pool;

    if (command->pool)
        note_keyless(command->client, command->pool, reply);
    json_object_foreach (json_object_get(reply, "pools"), name, pool)
        note_keyless(command->client, name, pool);
}

void print_change(const json_t *reply)
{
    const json_t *moved = json_object_get(reply, "moved"), *flows = json_object_get(moved, "flows");
    bool is_dry_run = json_is_true(json_object_get(reply, "dry_run"));
    bool is_keyless = json_is_true(json_object_get(reply, "is_keyless"));

    printf("%s: ", is_dry_run ? "Dry run" : "Done");
    (is_keyless ? print_sessions : print_share)(moved, is_dry_run);
    if (is_dry_run)
        puts(" Nothing was changed.");
    else
        print_generation(reply);
    if (json_array_size(flows) && !is_keyless)
        print_flows(flows);
}

void print_rebalance(const json_t *reply)
{
    printf("Peak/mean %.3f -> %.3f%s\n",
           json_number_value(json_object_get(reply, "peak_to_mean_before")),
           json_number_value(json_object_get(reply, "peak_to_mean")),
           json_is_true(json_object_get(reply, "reached")) ? "" : "; raise vnodes to do better");
    print_change(reply);
}

enum ctl_status change_reload(const struct command *command, json_t **reply)
{
    return change_submit(command, (struct call){.method = "POST", .route = "/reload"}, reply);
}

void print_pool_forecasts(const json_t *reply)
{
    bool is_dry_run = json_is_true(json_object_get(reply, "dry_run"));
    const char *name;
    json_t *pool;

    json_object_foreach (json_object_get(reply, "pools"), name, pool) {
        bool is_keyless = json_is_true(json_object_get(pool, "is_keyless"));

        printf("%s%s: ", terminal_escape(span_of(name)).bytes,
               json_is_true(json_object_get(pool, "deleted"))    ? " (deleted)"
               : json_is_true(json_object_get(pool, "unrouted")) ? " (no route left)"
                                                                 : "");
        (is_keyless ? print_sessions : print_share)(json_object_get(pool, "moved"), is_dry_run);
        putchar('\n');
    }
}

void print_reload(const json_t *reply)
{
    bool is_dry_run = json_is_true(json_object_get(reply, "dry_run"));
    json_t *trouble, *field;
    const char *name;
    size_t i;

    puts(is_dry_run ? "Dry run: the config is valid. Nothing was changed." : "Reloaded.");
    print_pool_forecasts(reply);
    json_object_foreach (json_object_get(reply, "troubles"), name, trouble)
        warn_of_trouble(name, trouble);
    json_array_foreach (json_object_get(reply, "ignored"), i, field)
        if (json_is_string(field))
            printf("%s changes only on a restart or an upgrade.\n",
                   terminal_escape(span_of(json_string_value(field))).bytes);
}

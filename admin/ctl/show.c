/* The verbs that only read, and their tables. */
#include "admin/ctl/table.h"
#include "admin/ctl/verb.h"

static enum ctl_status get(const struct command *command, const char *route, json_t **reply)
{
    return admin_client_call(command->client, &(struct call){.pool = command->pool, .route = route},
                             reply);
}

enum ctl_status show_pools(const struct command *command, json_t **reply)
{
    return get(command, "/pools", reply);
}

void warn_of_trouble(const char *pool, const json_t *trouble)
{
    if (json_is_string(trouble))
        fprintf(stderr, "Warning: %s%s in trouble: %s\n",
                pool ? terminal_escape(span_of(pool)).bytes : "the routes", pool ? " is" : " are",
                terminal_escape(span_of(json_string_value(trouble))).bytes);
}

void print_pools(const json_t *reply)
{
    static const struct column columns[] = {
        {"POOL", "name", CELL_TEXT},     {"ALGORITHM", "algorithm", CELL_TEXT},
        {"KEY", "key", CELL_LIST},       {"GENERATION", "generation", CELL_COUNT},
        {"DIGEST", "digest", CELL_TEXT}, {0},
    };
    json_t *pool;
    size_t i;

    table_print(columns, json_object_get(reply, "pools"));
    json_array_foreach (json_object_get(reply, "pools"), i, pool)
        warn_of_trouble(json_string_value(json_object_get(pool, "name")),
                        json_object_get(pool, "trouble"));
}

enum ctl_status show_balance(const struct command *command, json_t **reply)
{
    struct call call = {.pool = command->pool, .route = "/balance"};

    if (!(command->options->given & OPTION_JSON)) {
        call.parameter = "if_down"; /* costly in a large pool, and no table shows it */
        call.value = "false";
    }
    return admin_client_call(command->client, &call, reply);
}

void print_balance(const json_t *reply)
{
    static const struct column columns[] = {
        {"NAME", "name", CELL_TEXT},
        {"WEIGHT", "weight", CELL_COUNT},
        {"VNODES", "vnodes", CELL_COUNT},
        {"REQUESTS", "requests", CELL_COUNT},
        {"OBSERVED", "observed_share", CELL_PERCENT},
        {"EXPECTED", "expected_share", CELL_PERCENT},
        {"SHARE", "share", CELL_PERCENT},
        {"", "share", CELL_BAR},
        {0},
    };

    table_print(columns, json_object_get(reply, "upstreams"));
    printf("\n%s: peak/mean %.3f\n%s\n", terminal_field(reply, "algorithm").bytes,
           json_number_value(json_object_get(reply, "peak_to_mean")),
           terminal_field(reply, "verdict").bytes);
}

/* The API's own reply for one key; an array of them for several. */
enum ctl_status show_lookup(const struct command *command, json_t **reply)
{
    const struct options *options = command->options;
    struct call call = {.pool = command->pool,
                        .route = "/lookup",
                        .parameter = options->given & OPTION_IP ? "ip" : "key",
                        .value = options->arguments[0]};

    if (options->argument_count == 1)
        return admin_client_call(command->client, &call, reply);
    *reply = json_array();
    for (size_t i = 0; i < options->argument_count; i++) {
        enum ctl_status status;
        json_t *answer;

        call.value = options->arguments[i];
        if ((status = admin_client_call(command->client, &call, &answer)))
            return status;
        if (json_array_append_new(*reply, answer) < 0)
            return terminal_fail(CTL_FAILED, "out of memory");
    }
    return CTL_OK;
}

void print_lookup(const json_t *reply)
{
    static const struct column columns[] = {
        {"KEY", "key", CELL_TEXT},
        {"UPSTREAM", "upstream", CELL_TEXT},
        {"REASON", "reason", CELL_TEXT},
        {"POSITION", "position", CELL_TEXT},
        {"PREFERENCE", "preference", CELL_LIST},
        {0},
    };
    json_t *rows = json_pack(json_is_array(reply) ? "O" : "[O]", reply);

    table_print(columns, rows);
    if (json_object_get(json_array_get(rows, 0), "note") && fflush(stdout) == 0)
        fputs(
            "Note: this pool pins sessions with a cookie, and a pin outranks this answer. To find "
            "a live session, give its cookies to\n  ringlb ctl explain URL -b 'NAME=VALUE; ...'\n",
            stderr);
    json_decref(rows);
}

enum ctl_status show_hot_keys(const struct command *command, json_t **reply)
{
    return get(command, "/hot-keys", reply);
}

void print_hot_keys(const json_t *reply)
{
    static const struct column columns[] = {
        {"KEY", "key", CELL_TEXT},
        {"POSITION", "position", CELL_TEXT},
        {"UPSTREAM", "upstream", CELL_TEXT},
        {"SHARE", "share", CELL_PERCENT},
        {"", "share", CELL_BAR},
        {0},
    };

    table_print(columns, json_object_get(reply, "keys"));
}

enum ctl_status show_fleet(const struct command *command, json_t **reply)
{
    return get(command, "/fleet", reply);
}

/* One row for each pool of each instance. */
void print_fleet(const json_t *reply)
{
    static const struct column columns[] = {
        {"INSTANCE", "name", CELL_TEXT},
        {"ADMIN", "admin", CELL_TEXT},
        {"VERSION", "version", CELL_TEXT},
        {"POOL", "pool", CELL_TEXT},
        {"GENERATION", "generation", CELL_COUNT},
        {"DIGEST", "digest", CELL_TEXT},
        {0},
    };
    json_t *rows = json_array(), *instance, *pool;
    const char *name;
    size_t i;

    json_array_foreach (json_object_get(reply, "instances"), i, instance) {
        json_object_foreach (json_object_get(instance, "pools"), name, pool) {
            json_t *row = json_pack("{ss}", "pool", name);

            json_object_update(row, instance);
            json_object_update(row, pool);
            json_array_append_new(rows, row);
        }
    }
    table_print(columns, rows);
    if (json_is_false(json_object_get(reply, "in_agreement")))
        puts("\nThe instances disagree with each other or with etcd.");
    json_decref(rows);
}

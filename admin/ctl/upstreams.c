/* `ctl upstreams`: a table, and what is wrong with any of them. */
#include "admin/ctl/table.h"
#include "admin/ctl/verb.h"

#define ERROR_RATE_NOTED 0.05

/* Gives each upstream the share that the balance has for its name. */
static void copy_shares(json_t *upstreams, const json_t *balance_rows)
{
    json_t *shares = json_object(), *row;
    size_t i;

    json_array_foreach (balance_rows, i, row)
        json_object_set(shares, terminal_field(row, "name").bytes, json_object_get(row, "share"));
    json_array_foreach (upstreams, i, row)
        json_object_set(row, "share", json_object_get(shares, terminal_field(row, "name").bytes));
    json_decref(shares);
}

enum ctl_status show_upstreams(const struct command *command, json_t **reply)
{
    struct call call = {.pool = command->pool, .route = "/upstreams"};
    enum ctl_status status = admin_client_call(command->client, &call, reply);
    json_t *balance;

    if (status || (command->options->given & OPTION_JSON))
        return status;
    if ((status = show_balance(command, &balance)))
        return status;
    copy_shares(json_object_get(*reply, "upstreams"), json_object_get(balance, "upstreams"));
    json_decref(balance);
    return CTL_OK;
}

static void print_if_down(const json_t *row)
{
    if (json_is_false(json_object_get(row, "healthy")))
        printf("%s is down: %s\n", terminal_field(row, "name").bytes,
               terminal_field(row, "health_reason").bytes);
}

static void warn_if_failing(const json_t *row)
{
    double error_rate = json_number_value(json_object_get(row, "error_rate"));

    if (json_is_true(json_object_get(row, "healthy")) && error_rate >= ERROR_RATE_NOTED)
        fprintf(stderr, "%s is failing: %.0f%% of %lld recent requests failed or got 5xx\n",
                terminal_field(row, "name").bytes, error_rate * 100,
                json_integer_value(json_object_get(row, "recent_requests")));
}

static void warn_of_unseen(const json_t *upstreams)
{
    const json_t *row, *first = NULL;
    size_t i, count = 0;

    json_array_foreach (upstreams, i, row)
        if (json_is_false(json_object_get(row, "sessions_complete")) && count++ == 0)
            first = row;
    if (!first)
        return;
    fputs(terminal_field(first, "name").bytes, stderr);
    if (count > 1)
        fprintf(stderr, " and %zu more", count - 1);
    fputs(" may have unseen sessions: ringlb has been watching for less than session_idle, "
          "or lacks another instance's count.\n",
          stderr);
}

/* Scripts cut fields out of this table, so those of version 0.1.0 keep their places, and stdout
 * gets no line that it did not get then. */
void print_upstreams(const json_t *reply)
{
    static const struct column columns[] = {
        {"NAME", "name", CELL_TEXT},
        {"ADDRESS", "address", CELL_TEXT},
        {"STATE", "state", CELL_TEXT},
        {"HEALTH", "healthy", CELL_HEALTH},
        {"WEIGHT", "weight", CELL_COUNT},
        {"ACTIVE", "active", CELL_COUNT},
        {"REQUESTS", "requests", CELL_COUNT},
        {"SHARE", "share", CELL_PERCENT},
        {"SESSIONS", "sessions", CELL_COUNT},
        {"ERRORS", "error_rate", CELL_PERCENT},
        {"LATENCY", "latency_ms", CELL_MILLISECONDS},
        {"?BACKUP", "backup", CELL_FLAG},
        {"?LIMIT", "max_requests", CELL_COUNT},
        {"?QUEUED", "queued", CELL_COUNT},
        {"KEYS", "share", CELL_BAR},
        {0},
    };
    const json_t *upstreams = json_object_get(reply, "upstreams"), *row;
    size_t i;

    table_print(columns, upstreams);
    json_array_foreach (upstreams, i, row)
        print_if_down(row);
    fflush(stdout);
    json_array_foreach (upstreams, i, row)
        warn_if_failing(row);
    warn_of_unseen(upstreams);
}

/* `ctl traffic` and `ctl events`. */
#include "admin/ctl/table.h"
#include "admin/ctl/verb.h"

enum ctl_status show_traffic(const struct command *command, json_t **reply)
{
    return admin_client_call(command->client,
                             &(struct call){.pool = command->pool, .route = "/traffic"}, reply);
}

json_t *traffic_reasons(const json_t *traffic)
{
    json_t *reasons = json_object_get(traffic, "reasons"), *rows = json_array(), *count;
    const char *name;
    double total = 0;

    json_object_foreach (reasons, name, count)
        total += json_number_value(count);
    json_object_foreach (reasons, name, count) {
        double requests = json_number_value(count);
        size_t at = 0;

        while (at < json_array_size(rows) &&
               json_number_value(json_object_get(json_array_get(rows, at), "requests")) >= requests)
            at++;
        if (requests > 0)
            json_array_insert_new(rows, at,
                                  json_pack("{ss sO sf}", "reason", name, "requests", count,
                                            "share", requests / total));
    }
    return rows;
}

void print_traffic_totals(FILE *out, const json_t *traffic)
{
    long long requests = json_integer_value(json_object_get(traffic, "recent_requests"));
    long long unserved = json_integer_value(json_object_get(traffic, "unserved"));
    const json_t *latency = json_object_get(traffic, "latency_ms");

    fprintf(out, "%lld request%s in the last 15 to 30 s", requests, requests == 1 ? "" : "s");
    if (requests)
        fprintf(out, ", %.2f%% errors",
                100 * json_number_value(json_object_get(traffic, "error_rate")));
    if (json_is_number(latency))
        fprintf(out, ", mean latency %.1f ms", json_number_value(latency));
    if (unserved)
        fprintf(out, "; %lld reached no upstream", unserved);
    fputc('\n', out);
}

void print_traffic(const json_t *reply)
{
    static const struct column columns[] = {
        {"REASON", "reason", CELL_TEXT},
        {"REQUESTS", "requests", CELL_COUNT},
        {"SHARE", "share", CELL_PERCENT},
        {"", "share", CELL_BAR},
        {0},
    };
    json_auto_t *rows = traffic_reasons(reply);

    if (json_array_size(rows)) {
        table_print(columns, rows);
        putchar('\n');
    }
    print_traffic_totals(stdout, reply);
}

enum ctl_status show_events(const struct command *command, json_t **reply)
{
    const char *pool = command->options->pool;
    struct call call = {.route = "/events", .parameter = pool ? "pool" : NULL, .value = pool};

    return admin_client_call(command->client, &call, reply);
}

/* Oldest first, as in a log, so that the newest stays on the screen. */
void print_events(const json_t *reply)
{
    static const struct column columns[] = {
        {"TIME", "time", CELL_TEXT},
        {"KIND", "kind", CELL_TEXT},
        {"LEVEL", "level", CELL_TEXT},
        {"MESSAGE", "message", CELL_TEXT},
        {0},
    };
    const json_t *events = json_object_get(reply, "events");
    json_auto_t *rows = json_array();

    for (size_t i = json_array_size(events); i > 0; i--)
        json_array_append(rows, json_array_get(events, i - 1));
    if (json_array_size(rows))
        table_print(columns, rows);
    else
        puts("Neither health nor the config has changed since this process started.");
}

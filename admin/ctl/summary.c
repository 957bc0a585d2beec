/* The lines under the table of `ctl upstreams`. Each begins with the verb that has the detail. They
 * go to stderr, or a script would take them for upstreams. */
#include "admin/ctl/verb.h"

#define EVENTS_SHOWN 3

static const char *ending(size_t count)
{
    return count == 1 ? "" : "s";
}

static void print_label(const char *label)
{
    fprintf(stderr, "%-14s", label);
}

static void summarise_traffic(const json_t *traffic)
{
    json_auto_t *reasons = traffic_reasons(traffic);
    const json_t *row;
    size_t i;

    print_label("traffic");
    print_traffic_totals(stderr, traffic);
    json_array_foreach (reasons, i, row) {
        double percent = 100 * json_number_value(json_object_get(row, "share"));

        if (i == 0)
            print_label("");
        fprintf(stderr, "%s %s%.0f%%%s", terminal_field(row, "reason").bytes,
                percent < 1 ? "<" : "", percent < 1 ? 1 : percent,
                i + 1 < json_array_size(reasons) ? ", " : "\n");
    }
}

static void summarise_events(const json_t *events)
{
    size_t count = json_array_size(events);

    for (size_t i = count < EVENTS_SHOWN ? count : EVENTS_SHOWN, line = 0; i > 0; i--, line++) {
        const json_t *event = json_array_get(events, i - 1);

        print_label(line ? "" : "events");
        fprintf(stderr, "%s %s\n", terminal_field(event, "time").bytes,
                terminal_field(event, "message").bytes);
    }
}

static void summarise_routes(const json_t *reply, const json_t *pool)
{
    const json_t *routes = json_object_get(reply, "routes"), *route;
    size_t i, leading_here = 0;

    json_array_foreach (routes, i, route)
        leading_here += json_equal(json_object_get(route, "pool"), pool);
    if (json_array_size(routes)) {
        print_label("routes");
        fprintf(stderr, "%zu, of which %zu to this pool\n", json_array_size(routes), leading_here);
    }
    warn_of_trouble(NULL, json_object_get(reply, "trouble"));
}

static void summarise_certificates(const json_t *certificates)
{
    const char *first_expiry = NULL;
    const json_t *certificate;
    size_t i, in_trouble = 0;

    if (json_array_size(certificates) == 0)
        return;
    json_array_foreach (certificates, i, certificate) {
        const char *expiry = json_string_value(json_object_get(certificate, "expiry"));

        if (expiry && (!first_expiry || strcmp(expiry, first_expiry) < 0))
            first_expiry = expiry;
        in_trouble += json_is_string(json_object_get(certificate, "last_error")) ||
                      !(reply_has_text(certificate, "state", "valid") ||
                        reply_has_text(certificate, "state", "renewing"));
    }
    print_label("certificates");
    fprintf(stderr, "%zu", json_array_size(certificates));
    if (in_trouble)
        fprintf(stderr, ", of which %zu not valid or not renewed", in_trouble);
    if (first_expiry)
        fprintf(stderr, "; the first expiry is %s", terminal_escape(span_of(first_expiry)).bytes);
    fputc('\n', stderr);
}

static void summarise_fleet(const json_t *fleet)
{
    size_t count = json_array_size(json_object_get(fleet, "instances"));

    if (fleet && !json_is_true(json_object_get(fleet, "shared")))
        return;
    print_label("fleet");
    if (!fleet)
        fputs("unknown: it could not be read\n", stderr);
    else
        fprintf(stderr, "%zu instance%s, %s\n", count, ending(count),
                json_is_true(json_object_get(fleet, "in_agreement")) ? "in agreement"
                                                                     : "NOT in agreement");
}

static void summarise_advice(const json_t *advice, const json_t *pool)
{
    const json_t *item;
    size_t i, shown = 0;

    json_array_foreach (advice, i, item) {
        const json_t *subject = json_object_get(item, "pool");

        if (json_is_string(subject) && !json_equal(subject, pool))
            continue;
        print_label(shown++ ? "" : "doctor");
        fprintf(stderr, "%s\n", terminal_field(item, "message").bytes);
    }
}

static json_t *try_get(const struct command *command, const char *route)
{
    return admin_client_try(command->client, &(struct call){.route = route});
}

/* The fleet comes last, since reading it waits for etcd. */
void print_summary(const struct command *command)
{
    struct call traffic_call = {.pool = command->pool, .route = "/traffic"};
    struct call events_call = {.route = "/events", .parameter = "pool", .value = command->pool};
    json_auto_t *traffic = admin_client_try(command->client, &traffic_call);

    if (!traffic) /* an older version */
        return;
    json_auto_t *pool = json_string(command->pool);
    json_auto_t *routes = try_get(command, "/routes");
    json_auto_t *certificates = try_get(command, "/certificates");
    json_auto_t *events = admin_client_try(command->client, &events_call);
    json_auto_t *advice = try_get(command, "/advice");

    fputc('\n', stderr);
    summarise_traffic(traffic);
    summarise_routes(routes, pool);
    summarise_certificates(json_object_get(certificates, "certificates"));
    summarise_events(json_object_get(events, "events"));
    summarise_advice(json_object_get(advice, "advice"), pool);

    json_auto_t *fleet = try_get(command, "/fleet");
    summarise_fleet(fleet);
}

/* The table of a health check's fields, and their way into the settings. */
#include <errno.h>
#include <stdio.h>
#include <strings.h>

#include "admin/config/builder.h"
#include "admin/config/problems.h"
#include "admin/config/rules.h"
#include "admin/config/syntax.h"
#include "lb/http/grammar.h"

#define METHOD_MAX 32

static const char *const protocols[] = {
    [PROTOCOL_HTTP1] = "http1", [PROTOCOL_HTTP2] = "http2", NULL};

static int tidy_method(char *text, struct problem *problem)
{
    for (char *c = text; *c; c++)
        if (*c >= 'a' && *c <= 'z')
            *c -= 'a' - 'A';
    if (!is_token(span_of(text)) || strlen(text) > METHOD_MAX || strcmp(text, "CONNECT") == 0)
        return problem_bad_text(problem, text, "a method such as GET, HEAD or OPTIONS");
    return 0;
}

static int tidy_service(char *text, struct problem *problem)
{
    if (strlen(text) > HEALTH_SERVICE_MAX)
        return problem_bad_text(problem, text, "a service name of at most 255 bytes");
    return 0;
}

static const struct config_syntax syntax_check_method = {.tidy = tidy_method};
static const struct config_syntax syntax_check_header = {0};
static const struct config_syntax syntax_service = {.tidy = tidy_service, .may_be_empty = true};

static bool is_host(const char *name)
{
    return strcasecmp(name, "Host") == 0;
}

static int check_header(const json_t *health, const char *name, const char *value,
                        struct problem *problem)
{
    if (!is_token(span_of(name)))
        return problem_bad_text(problem, name, "the name of a header");
    switch (field_id_of(span_of(name))) {
    case FIELD_HOST:
        if (value_is_on(health, "host"))
            return problem_set(problem, -EINVAL, NULL, "give the host here or in host, not both");
        if (!is_authority(span_of(value)) || strlen(value) > HOST_NAME_LENGTH_MAX)
            return problem_bad_text(problem, value, "a host, with or without a port");
        return 0;
    case FIELD_CONTENT_TYPE:
        if (value_is_on(health, "grpc"))
            return problem_set(problem, -EINVAL, NULL, "a gRPC check sets it itself");
        return 0;
    case FIELD_CONNECTION:
    case FIELD_CONTENT_LENGTH:
    case FIELD_EXPECT:
    case FIELD_HTTP2_SETTINGS:
    case FIELD_KEEP_ALIVE:
    case FIELD_PROXY_CONNECTION:
    case FIELD_TE:
    case FIELD_TRANSFER_ENCODING:
    case FIELD_UPGRADE:
        return problem_set(problem, -EINVAL, NULL, "framing and hop-by-hop fields cannot be set");
    default:
        return 0;
    }
}

static bool differs(const json_t *health, const char *field, const char *usual)
{
    return value_is_on(health, field) && !value_is(health, field, usual);
}

/* A field that a gRPC check has no use for. Defaults pass, since the API shows them. */
static const char *field_beside_grpc(const json_t *health)
{
    if (differs(health, "path", "/"))
        return "path";
    if (differs(health, "method", "GET"))
        return "method";
    if (differs(health, "protocol", "http2"))
        return "protocol";
    if (json_array_size(json_object_get(health, "status")))
        return "status";
    return value_is_on(health, "contains") ? "contains" : NULL;
}

static int health_finish(json_t *health, struct problem *problem)
{
    const char *name = value_is_on(health, "grpc") ? field_beside_grpc(health) : NULL;
    json_t *value;

    if (name)
        return problem_set(problem, -EINVAL, name,
                           "does not go with grpc, which calls the health service; remove one");
    if (value_is_on(health, "contains") && value_is(health, "method", "HEAD"))
        return problem_set(problem, -EINVAL, "contains", "the answer to HEAD has no body");
    json_object_foreach (json_object_get(health, "headers"), name, value) {
        int error = json_is_string(value)
                        ? check_header(health, name, json_string_value(value), problem)
                        : 0;

        if (error)
            return problem_in_field(problem, problem_in_field(problem, error, name), "headers");
    }
    return 0;
}

/* clang-format off */

static const struct config_field header_field = {
    "header", CONFIG_TEXT, CONFIG_OPTIONAL | CONFIG_LITERAL, .syntax = &syntax_check_header,
    .about = "Its value. With null it is not sent."};

static const struct config_field health_fields[] = {
    {"path", CONFIG_TEXT, .syntax = &syntax_target, .fallback = "\"/\"",
     .about = "The path to ask for, with any query."},
    {"method", CONFIG_TEXT, .syntax = &syntax_check_method, .fallback = "\"GET\"",
     .about = "The request's method. It has no body."},
    {"host", CONFIG_TEXT, CONFIG_OPTIONAL, .syntax = &syntax_authority,
     .about = "A Host header to send. Without it, that is the upstream's host, or "
              "tls.server_name, and its port."},
    {"headers", CONFIG_TEXT, CONFIG_MAP, .entry = &header_field, .max_items = HEALTH_HEADERS_MAX,
     .about = "Further headers to send, by name. Those that frame a message or concern one "
              "connection cannot be set."},
    {"port", CONFIG_INTEGER, CONFIG_OPTIONAL, .min = 1, .max = 65535,
     .about = "A port to check instead of the upstream's own. A unix socket is checked as it "
              "is."},
    {"protocol", CONFIG_CHOICE, .choices = protocols,
     .about = "What checks speak; by default the pool's protocol."},
    {"tls", CONFIG_BOOLEAN, .fallback = "true",
     .about = "Check https:// upstreams over TLS. Switch it off for a port that is plain."},
    {"grpc", CONFIG_TEXT, CONFIG_OPTIONAL | CONFIG_LITERAL,
     .syntax = &syntax_service, .when_true = "\"\"",
     .about = "Ask the gRPC health service about the service of this name, or with true about "
              "the whole server."},
    {"status", CONFIG_INTEGER, CONFIG_LIST, .min = 100, .max = 599, .max_items = 500,
     .about = "The statuses that pass; by default any 2xx or 3xx."},
    {"contains", CONFIG_TEXT, .syntax = &syntax_text,
     .about = "Text that the first 64 KiB of the body must hold."},
    {"interval", CONFIG_DURATION, .min = 1, .max = DAY_MS, .fallback = "\"2s\"",
     .about = "From the end of one check of an upstream to the start of the next."},
    {"timeout", CONFIG_DURATION, .min = 1, .max = HOUR_MS, .fallback = "\"2s\"",
     .about = "For a whole check of one address, from connecting to the end of the body."},
    {"jitter", CONFIG_DURATION, .max = DAY_MS,
     .about = "The most that is added, at random, to each interval; by default a tenth of it."},
    {"rise", CONFIG_INTEGER, .min = 1, .max = 1000000, .fallback = "2",
     .about = "Passes in a row that bring an upstream back."},
    {"fall", CONFIG_INTEGER, .min = 1, .max = 1000000, .fallback = "3",
     .about = "Failures in a row that take it out."},
};
const struct config_section config_health_section = {
    CONFIG_FIELDS(health_fields),
    .expand = health_expand, .finish = health_finish, .derive = health_derive};

/* clang-format on */

static void add_headers(struct builder *builder, struct health_settings *out, json_t *headers)
{
    uint32_t room;
    const char **lines = builder_array(builder, headers, sizeof(*lines), &room), *name;
    json_t *value;

    out->headers = lines;
    json_object_foreach (headers, name, value) {
        char line[CONFIG_NAME_MAX + sizeof(": ") + CONFIG_TEXT_MAX];

        if (!room || !json_is_string(value))
            continue;
        snprintf(line, sizeof(line), "%s: %s", name, json_string_value(value));
        if (is_host(name))
            out->host = builder_copy(builder, json_string_value(value));
        else
            lines[out->header_count++] = builder_copy(builder, line);
    }
}

static void add_statuses(struct builder *builder, struct health_settings *out, const json_t *list)
{
    uint16_t *statuses = builder_array(builder, list, sizeof(*statuses), &out->status_count);

    for (uint32_t i = 0; i < out->status_count; i++)
        statuses[i] = (uint16_t)json_integer_value(json_array_get(list, i));
    out->statuses = statuses;
}

struct health_settings builder_health(struct builder *builder, const json_t *health)
{
    struct health_settings out = {
        .path = builder_text(builder, health, "path"),
        .method = builder_text(builder, health, "method"),
        .host = builder_text(builder, health, "host"),
        .grpc_service = builder_text(builder, health, "grpc"),
        .port = (uint16_t)value_integer(health, "port"),
        .skips_tls = json_is_false(json_object_get(health, "tls")),
        .has_protocol = value_is_on(health, "protocol"),
        .protocol = value_is(health, "protocol", "http2") ? PROTOCOL_HTTP2 : PROTOCOL_HTTP1,
        .contains = builder_text(builder, health, "contains"),
        .interval_ms = value_ms(health, "interval"),
        .timeout_ms = value_ms(health, "timeout"),
        .jitter_ms = value_ms(health, "jitter"),
        .rise = value_integer(health, "rise"),
        .fall = value_integer(health, "fall"),
    };

    add_headers(builder, &out, json_object_get(health, "headers"));
    add_statuses(builder, &out, json_object_get(health, "status"));
    return out;
}

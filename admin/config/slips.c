/* Each guess is made only where it is safe, since a wrong hint costs more than none. */
#include "admin/config/slips.h"

#include <stdio.h>

#include "admin/config/problems.h"
#include "admin/config/route_rules.h"
#include "admin/config/syntax.h"

#define SMALLEST_CONFIG                                                                            \
    "{\"listeners\": [\":8080\"], \"pools\": {\"default\": {\"upstreams\": "                       \
    "[\"127.0.0.1:9001\"]}}}"
#define IN_DEFAULT_POOL(field) "\"pools\": {\"default\": {" field "}}"
#define UPSTREAMS "\"upstreams\": [\"127.0.0.1:9001\"]"
#define PIECES_MAX 64
#define SHOWN_MAX 400

static bool is_word_character(char c)
{
    return (ascii_lower(c) >= 'a' && ascii_lower(c) <= 'z') || (c >= '0' && c <= '9') || c == '_' ||
           c == '-' || c == '$' || c == '.';
}

static struct span take_word(struct span *line)
{
    struct span word = {line->ptr, 0};

    while (word.len < line->len && is_word_character(line->ptr[word.len]))
        word.len++;
    *line = span_trim(span_after(*line, word.len));
    return word;
}

static bool is_toml_table(struct span line)
{
    while (span_starts_with(line, SPAN("[")))
        line = span_after(line, 1);

    struct span word = take_word(&line);
    return word.len && word.ptr[0] > '9' && span_starts_with(line, SPAN("]"));
}

const char *slip_of_format(struct span text)
{
    static const char *const nginx[] = {"http",        "server",    "upstream", "events",
                                        "user",        "pid",       "map",      "include",
                                        "location",    "error_log", "daemon",   "worker_processes",
                                        "load_module", NULL};
    static const char *const haproxy[] = {"global",  "defaults", "frontend",
                                          "backend", "listen",   NULL};
    struct span rest = text, line = {0};

    while (rest.len && !line.len)
        line = span_trim(span_cut(&rest, '\n'));
    if (!line.len || line.ptr[0] == '{')
        return NULL;
    if (line.ptr[0] == '"' && memmem(line.ptr, line.len, "\":", 2))
        return "the outer braces are missing; put { before it and } after it";
    if (span_starts_with(line, SPAN("```")))
        return "remove the lines with ``` that were copied along with the JSON";

    struct span after = line, word = take_word(&after);
    if (memmem(text.ptr, text.len, "reverse_proxy ", strlen("reverse_proxy ")))
        return "this looks like a Caddyfile, and ringlb reads JSON, such as " SMALLEST_CONFIG;
    if (span_equal(word, SPAN("---")) || span_starts_with(line, SPAN("- ")) ||
        span_starts_with(line, SPAN("%YAML")) || (word.len && span_equal(after, SPAN(":"))) ||
        (word.len && span_starts_with(after, SPAN(": "))))
        return "this looks like YAML, and ringlb reads JSON; convert it with `yq -o json`, or "
               "start from " SMALLEST_CONFIG;
    if ((line.ptr[0] == '[' && is_toml_table(line)) ||
        (word.len && span_starts_with(after, SPAN("= "))))
        return "this looks like TOML, and ringlb reads JSON, such as " SMALLEST_CONFIG;
    if (config_choice_find(nginx, word) >= 0)
        return "this looks like an nginx config, and ringlb reads JSON, such as " SMALLEST_CONFIG
               "; docs/migrating.md has the settings side by side";
    if (config_choice_find(haproxy, word) >= 0)
        return "this looks like an HAProxy config, and ringlb reads JSON, such as " SMALLEST_CONFIG
               "; docs/migrating.md has the settings side by side";
    return NULL;
}

struct other_word {
    const struct config_section *section;
    const char *const *words;
    const char *instead;
};

#define WORDS(...) ((const char *const[]){__VA_ARGS__, NULL})

static const struct other_word other_words[] = {
    {&config_top_section,
     WORDS("upstreams", "upstream", "servers", "backends", "backend", "targets"),
     IN_DEFAULT_POOL(UPSTREAMS)},
    {&config_top_section, WORDS("listen", "port", "bind", "address", "frontend", "frontends"),
     "\"listeners\": [\":8080\"]"},
    {&config_top_section, WORDS("tls", "ssl", "certificate"),
     "\"listeners\": [{\"address\": \":443\", \"tls\": [{\"certificate\": FILE, \"key\": FILE}]}]"},
    {&config_pool_section, WORDS("servers", "server", "backends", "targets", "hosts", "members"),
     UPSTREAMS},
    {&config_pool_section, WORDS("sticky", "stickiness", "cookie", "session_affinity"),
     "\"affinity_cookie\": true"},
    {&config_pool_section, WORDS("hash", "hash_key", "hash_on", "ip_hash"),
     "\"key\": [\"ip\"], or another source"},
    {&config_pool_section, WORDS("health_check", "healthcheck", "check"),
     "\"health\": \"/healthz\""},
    {&config_pool_section, WORDS("retries"), "\"attempts\", which counts the first too"},
    {&config_upstream_section, WORDS("url", "host", "port", "ip", "server"),
     "\"address\": \"127.0.0.1:9001\", with the host and the port"},
    {&config_route_section, WORDS("upstream", "upstreams", "backend", "proxy_pass", "service"),
     "\"pool\": NAME, and list the servers in that pool's \"upstreams\""},
    {&config_route_section, WORDS("location"), "\"path_prefix\": \"/api\""},
};

/* Writes the path of the first object below `section` that has the field, the nearest first. */
static bool find_home(char *path, size_t room, const struct config_section *section,
                      const char *name, unsigned depth)
{
    for (size_t i = 0; i < section->field_count; i++) {
        const struct config_field *field = &section->fields[i];
        size_t length = (size_t)snprintf(path, room, "%s%s", field->name,
                                         field->traits & CONFIG_MAP    ? ".NAME."
                                         : field->traits & CONFIG_LIST ? "[]."
                                                                       : ".");

        if (field->section &&
            (depth ? find_home(path + length, room - length, field->section, name, depth - 1)
                   : config_field_find(field->section, name) != NULL))
            return true;
    }
    return false;
}

static int say_where(struct problem *problem, const struct config_section *section,
                     const char *name)
{
    char path[128];

    for (unsigned depth = 0; depth < 2; depth++)
        if (find_home(path, sizeof(path), section, name, depth))
            return problem_set(problem, -EINVAL, NULL, "unknown field here; it belongs at %s%s",
                               path, name);
    if (config_field_find(&config_top_section, name))
        return problem_set(problem, -EINVAL, NULL,
                           "unknown field here; it belongs at the top level");
    if (config_field_find(&config_pool_section, name))
        return problem_set(problem, -EINVAL, NULL,
                           "unknown field here; it belongs in a pool, beside \"upstreams\"");
    return 0;
}

int slip_of_field(struct problem *problem, const struct config_section *section, const char *name,
                  bool has_near_miss)
{
    for (size_t i = 0; i < ARRAY_LENGTH(other_words); i++)
        if (other_words[i].section == section &&
            config_choice_find(other_words[i].words, span_of(name)) >= 0)
            return problem_set(problem, -EINVAL, NULL, "unknown field here; write %s",
                               other_words[i].instead);
    if (section == &config_top_section && config_field_find(&config_pool_section, name))
        return problem_set(
            problem, -EINVAL, NULL,
            "unknown field here; it belongs in a pool: " IN_DEFAULT_POOL("\"%s\": ..."), name);
    return has_near_miss ? 0 : say_where(problem, section, name);
}

/* What a value of the field is in its short form, if that is an address. */
static const struct config_syntax *address_syntax_of(const struct config_field *field)
{
    const struct config_field *address = field->section && field->section->expand
                                             ? config_field_find(field->section, "address")
                                             : field;

    return address && (address->syntax == &syntax_listen_address ||
                       address->syntax == &syntax_upstream_address)
               ? address->syntax
               : NULL;
}

static int say_host_is_missing(struct problem *problem, const json_t *given,
                               const struct config_syntax *syntax)
{
    struct span text = span_trim(span_of(json_is_string(given) ? json_string_value(given) : ""));
    const char *equals = memchr(text.ptr, '=', text.len);
    struct span name = {text.ptr, equals ? (size_t)(equals + 1 - text.ptr) : 0};
    struct span digits = span_trim(span_after(text, name.len));
    uint64_t port = (uint64_t)json_integer_value(given);

    if (span_starts_with(digits, SPAN(":")))
        digits = span_after(digits, 1);
    if ((!json_is_integer(given) && !span_to_u64(digits, &port)) || !port || port > UINT16_MAX)
        return 0;
    if (syntax == &syntax_listen_address && !json_is_integer(given))
        return 0;
    if (syntax == &syntax_listen_address)
        return problem_set(problem, -EINVAL, NULL,
                           "a port alone is not an address; write \":%u\" for every interface, or "
                           "\"127.0.0.1:%u\" for this machine only",
                           (unsigned)port, (unsigned)port);
    if (name.len > SHOWN_MAX || !is_printable(json_is_string(given) ? text.ptr : "", ""))
        name.len = 0;
    return problem_set(problem, -EINVAL, problem->field,
                       "a port alone is not an address; give a host and a port, such as "
                       "\"%.*s127.0.0.1:%u\"",
                       (int)name.len, name.ptr, (unsigned)port);
}

/* A port alone would be the next mistake, so it is given a host. */
static json_t *piece_of(struct span text, const struct config_field *field)
{
    uint64_t port;
    bool lacks_host =
        address_syntax_of(field) == &syntax_upstream_address && span_to_u64(text, &port);

    return json_sprintf("%s%.*s", lacks_host ? "127.0.0.1:" : "", (int)text.len, text.ptr);
}

/* The pieces of `text`, if there are several and the field takes each. Addresses with commas
 * between them are a list even if they are wrong in other ways, as "9001,9002" is. */
static json_t *list_meant_by(const char *text, const struct config_field *field)
{
    static const char separators[] = ", ;";
    json_auto_t *pieces = json_array(), *normal = NULL;
    struct problem problem;

    if (!text || !(field->traits & CONFIG_LIST) || strlen(text) > CONFIG_WRITTEN_MAX ||
        !is_printable(text, "@"))
        return NULL;
    for (const char *at = text; *(at += strspn(at, separators)); at += strcspn(at, separators))
        if (json_array_append_new(pieces,
                                  piece_of((struct span){at, strcspn(at, separators)}, field)))
            return NULL;
    if (json_array_size(pieces) < 2 || json_array_size(pieces) > PIECES_MAX)
        return NULL;
    if ((address_syntax_of(field) && strchr(text, ',')) ||
        !config_normalise_field(&normal, pieces, field, &problem))
        return json_incref(pieces);
    return NULL;
}

static const char *join(char out[SHOWN_MAX], const json_t *pieces, const char *before,
                        const char *after, const char *separator)
{
    size_t length = 0;

    for (size_t i = 0; i < json_array_size(pieces) && length < SHOWN_MAX; i++)
        length += (size_t)snprintf(out + length, SHOWN_MAX - length, "%s%s%s%s", i ? separator : "",
                                   before, list_text(pieces, i), after);
    if (length >= SHOWN_MAX)
        memcpy(out + SHOWN_MAX - sizeof("..."), "...", sizeof("..."));
    return out;
}

int slip_of_value(struct problem *problem, const json_t *given, const struct config_field *field)
{
    const struct config_syntax *syntax = address_syntax_of(field);
    json_auto_t *pieces = list_meant_by(json_string_value(given), field);
    char list[SHOWN_MAX];

    if (pieces)
        return problem_set(problem, -EINVAL, NULL, "is several values in one text; write [%s]",
                           join(list, pieces, "\"", "\"", ", "));
    if (syntax == &syntax_upstream_address && json_is_string(given) &&
        strchr(json_string_value(given), ',') && !strchr(json_string_value(given), '@'))
        return problem_set(problem, -EINVAL, problem->field,
                           "an upstream has one address, with no comma; add each server as an "
                           "upstream of its own");
    if (field->section == &config_pool_section && !json_is_object(given))
        return problem_set(
            problem, -EINVAL, NULL,
            "a pool must be an object in braces, under its name: " IN_DEFAULT_POOL(UPSTREAMS));
    return syntax ? say_host_is_missing(problem, given, syntax) : 0;
}

int slip_of_flag(struct problem *problem, const struct config_flag *flag,
                 const struct config_field *field)
{
    json_auto_t *pieces = list_meant_by(flag->value, field);
    char dashed[32], list[SHOWN_MAX];

    snprintf(dashed, sizeof(dashed), "--%s ", flag->name);
    if (!pieces)
        return 0;
    return problem_set(problem, -EINVAL, NULL, "takes one value; repeat the flag: %s",
                       join(list, pieces, dashed, "", " "));
}

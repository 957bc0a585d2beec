/* Names, paths and the pieces of HTTP that a config holds: their checks and their one spelling. */
#include "admin/config/syntax.h"

#include <errno.h>

#include "admin/config/problems.h"
#include "lb/http/head.h"

static int expect(bool holds, const char *text, const char *expected, struct problem *problem)
{
    return holds ? 0 : problem_bad_text(problem, text, expected);
}

bool is_printable(const char *text, const char *banned)
{
    for (; *text; text++)
        if (*text < ' ' || *text > '~' || strchr(banned, *text))
            return false;
    return true;
}

void syntax_lower(char *text, size_t length)
{
    for (size_t i = 0; i < length; i++)
        text[i] = ascii_lower(text[i]);
}

void capitalise_words(char *text)
{
    syntax_lower(text, strlen(text));
    for (size_t i = 0; text[i]; i++)
        if ((i == 0 || text[i - 1] == '-') && text[i] >= 'a' && text[i] <= 'z')
            text[i] -= 'a' - 'A';
}

int syntax_check_name(const char *name, struct problem *problem)
{
    return expect(*name && strlen(name) <= CONFIG_NAME_MAX && is_printable(name, ""), name,
                  "a name of 1 to 255 printable ASCII characters", problem);
}

static int tidy_name(char *text, struct problem *problem)
{
    return syntax_check_name(text, problem);
}

static const char *path_of_file(const char *text)
{
    return text;
}

static const char *path_of_log(const char *text)
{
    return strcmp(text, "-") ? text : NULL;
}

static int tidy_header(char *text, struct problem *problem)
{
    int error = expect(is_token(span_of(text)), text, "the name of a header", problem);

    capitalise_words(text);
    return error;
}

static int tidy_added_header(char *text, struct problem *problem)
{
    if (field_id_of(span_of(text)) != FIELD_OTHER)
        return problem_bad_text(problem, text, "a header that has no other meaning");
    return tidy_header(text, problem);
}

static int tidy_cookie_name(char *text, struct problem *problem)
{
    return expect(is_token(span_of(text)) && strlen(text) <= CONFIG_NAME_MAX, text,
                  "a cookie name of at most 255 letters, digits, hyphens and the like", problem);
}

static int tidy_cookie_path(char *text, struct problem *problem)
{
    return expect(*text == '/' && is_printable(text, ";"), text,
                  "an ASCII path that begins with / and has no semicolon", problem);
}

/* A leading dot is an old way to write a cookie's domain, and means nothing: RFC 6265, 5.2.3. */
static int tidy_host_name(char *text, struct problem *problem)
{
    struct ip ip;

    if (*text == '.')
        memmove(text, text + 1, strlen(text));
    syntax_lower(text, strlen(text));
    return expect(is_host_name(span_of(text)) || ip_parse(&ip, span_of(text)), text,
                  "a host name in ASCII, without a port", problem);
}

static int tidy_authority(char *text, struct problem *problem)
{
    syntax_lower(text, strlen(text));
    return expect(is_authority(span_of(text)), text, "a host, with or without a port", problem);
}

static int tidy_route_host(char *text, struct problem *problem)
{
    size_t length = strlen(text);
    struct span host = {text, length};
    struct ip ip;
    bool is_valid;

    syntax_lower(text, length);
    if (text[0] == '[' && text[length - 1] == ']')
        is_valid = strchr(text, ':') && ip_parse(&ip, (struct span){text + 1, length - 2});
    else if (span_starts_with(host, SPAN("*.")))
        is_valid = is_host_name(span_after(host, 2));
    else
        is_valid =
            is_host_name(host) || !strcmp(text, "*") || (!strchr(text, ':') && ip_parse(&ip, host));
    if (is_valid && text[length - 1] == '.')
        text[length - 1] = '\0';
    return expect(is_valid, text,
                  "an ASCII host such as example.com or *.example.com, without scheme or port",
                  problem);
}

static int tidy_path_prefix(char *text, struct problem *problem)
{
    if (*text == '^' || *text == '~' || *text == '*')
        return problem_bad_text(problem, text,
                                "a path that begins with / (a pattern goes in \"path_regex\")");
    return expect(*text == '/' && is_printable(text, " ?#"), text,
                  "a percent-encoded path that begins with / and has no query", problem);
}

static int tidy_target(char *text, struct problem *problem)
{
    return expect(*text == '/' && is_printable(text, " #"), text,
                  "a percent-encoded path that begins with /", problem);
}

static int tidy_method(char *text, struct problem *problem)
{
    for (char *c = text; *c; c++)
        if (*c >= 'a' && *c <= 'z')
            *c -= 'a' - 'A';
    return expect(is_token(span_of(text)), text, "a method such as GET", problem);
}

static int tidy_media_type(char *text, struct problem *problem)
{
    return expect(text[token_length(span_of(text))] == '/' && is_printable(text, ""), text,
                  "a media type such as text/html", problem);
}

/* Without the slash, the prefix "/ringlb" would take in the keys of "/ringlb-staging". */
static int tidy_etcd_prefix(char *text, struct problem *problem)
{
    size_t length = strlen(text);

    if (text[length - 1] != '/')
        memcpy(text + length, "/", sizeof("/"));
    return expect(strlen(text) <= CONFIG_NAME_MAX, text, "at most 255 bytes long", problem);
}

const struct config_syntax syntax_text = {.keeps_spaces = true};
const struct config_syntax syntax_name = {.tidy = tidy_name, .keeps_spaces = true};
const struct config_syntax syntax_file = {.find_path = path_of_file, .keeps_spaces = true};
const struct config_syntax syntax_log_file = {.find_path = path_of_log, .keeps_spaces = true};
const struct config_syntax syntax_header = {.tidy = tidy_header};
const struct config_syntax syntax_added_header = {.tidy = tidy_added_header};
const struct config_syntax syntax_cookie_name = {.tidy = tidy_cookie_name};
const struct config_syntax syntax_cookie_path = {.tidy = tidy_cookie_path};
const struct config_syntax syntax_host_name = {.tidy = tidy_host_name};
const struct config_syntax syntax_authority = {.tidy = tidy_authority};
const struct config_syntax syntax_route_host = {.tidy = tidy_route_host};
const struct config_syntax syntax_path_prefix = {.tidy = tidy_path_prefix};
const struct config_syntax syntax_target = {.tidy = tidy_target};
const struct config_syntax syntax_method = {.tidy = tidy_method};
const struct config_syntax syntax_value = {.may_be_empty = true};
const struct config_syntax syntax_template = {0};
const struct config_syntax syntax_document = {.may_be_empty = true, .is_document = true};
const struct config_syntax syntax_media_type = {.tidy = tidy_media_type};
const struct config_syntax syntax_etcd_prefix = {.tidy = tidy_etcd_prefix};

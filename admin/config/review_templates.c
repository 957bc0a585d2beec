/* Keys and templates: sources that are never there or never tried, and other servers' variables. */
#include <ctype.h>
#include <stdio.h>

#include "admin/config/review.h"
#include "lb/template/parts.h"

#define WORD_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

/* nginx's. A name that ends with an underscore is completed by the user. */
static const char *const variables[][2] = {
    {"host", "host"},
    {"http_host", "host"},
    {"server_name", "host"},
    {"server_port", "port"},
    {"scheme", "scheme"},
    {"uri", "path"},
    {"request_uri", "uri"},
    {"args", "query"},
    {"query_string", "query"},
    {"remote_addr", "ip"},
    {"request_method", "method"},
    {"request_id", "request_id"},
    {"upstream_addr", "upstream"},
    {"ssl_client_s_dn", "client_cert"},
    {"proxy_add_x_forwarded_for", "header:X-Forwarded-For"},
    {"http_", "header:"},
    {"cookie_", "cookie:"},
    {"arg_", "query:"},
};

/* Writes the value that a template has for `$name`, if it has one. */
static bool translate(char out[CONFIG_NAME_MAX], struct span name)
{
    for (size_t i = 0; i < ARRAY_LENGTH(variables); i++) {
        struct span known = span_of(variables[i][0]);
        bool is_open = known.ptr[known.len - 1] == '_';

        if (!span_starts_with(name, known) || is_open != (name.len > known.len))
            continue;
        snprintf(out, CONFIG_NAME_MAX, "%s%.*s", variables[i][1], (int)(name.len - known.len),
                 name.ptr + known.len);
        for (char *c = out; !strcmp(variables[i][1], "header:") && (c = strchr(c, '_'));)
            *c = '-';
        return true;
    }
    return false;
}

static bool is_group_reference(const char *at, bool may_be_a_price)
{
    return (at[0] == '$' || at[0] == '\\') && isdigit((unsigned char)at[1]) &&
           !(may_be_a_price && (isalnum((unsigned char)at[2]) || at[2] == '.'));
}

/* Whether `literal`, a template's own text, got a warning. */
static bool review_literal(struct review *review, const char *literal, const char *field,
                           bool is_header)
{
    bool has_regex = review->route && review->route->regex;
    char value[CONFIG_NAME_MAX];

    for (const char *at = literal; (at = strpbrk(at, "$\\%")); at++) {
        struct span name = {at + 1, strspn(at + 1, WORD_CHARACTERS)};
        bool is_named_group = false;

        if (is_group_reference(at, is_header && !has_regex)) {
            review_warn(review, field, "%.2s stays as it is; for a group of %s, write {capture:%c}",
                        at, has_regex ? "\"path_regex\"" : "a route's \"path_regex\"", at[1]);
            return true;
        }
        if (*at == '%' && at[1] == '[') {
            review_warn(review, field,
                        "HAProxy's %%[...] stays as it is; write a value in braces, such as {ip}");
            return true;
        }
        if (*at == '$' && has_regex && name.len) {
            snprintf(value, sizeof(value), "capture:%.*s", (int)name.len, name.ptr);
            is_named_group =
                regex_find_group(review->route->regex, value + strlen("capture:")) >= 0;
        }
        if (*at == '$' && (is_named_group || translate(value, name))) {
            review_warn(review, field, "$%.*s stays as it is; write {%s}", (int)name.len, name.ptr,
                        value);
            return true;
        }
    }
    return false;
}

static bool is_supplied(struct review *review, const char *group)
{
    const json_t *routes = json_object_get(review->routes_by_pool, review->pool);

    if (review->api_routes || !review_can_afford(review, json_array_size(routes)))
        return true;
    for (size_t i = 0; i < json_array_size(routes); i++) {
        const struct regex *regex =
            review->settings->routes[json_integer_value(json_array_get(routes, i))].regex;

        if (regex && regex_find_group(regex, group) >= 0)
            return true;
    }
    return false;
}

static void review_source(struct review *review, const struct source *source, const char *field)
{
    /* A route's own templates are refused for this. */
    if (source->kind == SOURCE_CAPTURE && review->pool && !is_supplied(review, source->name.ptr))
        review_warn(review, field,
                    "capture:%.80s is always empty; give a route to this pool a \"path_regex\" "
                    "with that group, or use segment:N",
                    source->name.ptr);
    if (source->kind == SOURCE_CLIENT_CERT && !review->has_client_ca)
        review_warn(review, field,
                    "{client_cert} is always empty; give a listener \"client_ca_file\"");
}

static void review_parts(struct review *review, const char *text, enum template_use use,
                         const char *field)
{
    const struct template *template;
    struct arena arena = {0};
    struct problem problem;
    bool has_warned = false;

    if (!template_compile(&template, span_of(text), use, &arena, &problem)) {
        for (uint32_t i = 0; i <= template->part_count; i++) {
            bool is_last = i == template->part_count;
            struct span own = is_last ? template->after : template->parts[i].before;
            char literal[CONFIG_TEXT_MAX];

            *span_put(literal, own) = '\0';
            has_warned =
                has_warned || review_literal(review, literal, field, use == TEMPLATE_HEADER);
            if (!is_last)
                review_source(review, &template->parts[i].source, field);
        }
    }
    arena_deinit(&arena);
}

void review_template(struct review *review, const char *text, const char *field)
{
    if (text && strpbrk(text, "$\\%"))
        review_parts(
            review, text,
            review->route->action == ACTION_REDIRECT ? TEMPLATE_REDIRECT : TEMPLATE_REWRITE, field);
}

void review_header_edits(struct review *review, const json_t *owner)
{
    static const char *const lists[] = {"request_headers", "response_headers"};
    char field[CONFIG_NAME_MAX + sizeof("response_headers.+")];
    const char *name;
    json_t *values;

    for (size_t i = 0; i < ARRAY_LENGTH(lists); i++) {
        json_object_foreach (json_object_get(owner, lists[i]), name, values) {
            snprintf(field, sizeof(field), "%s.%s", lists[i], name);
            for (size_t j = 0; j < list_size(values); j++)
                review_parts(review, list_text(values, j), TEMPLATE_HEADER, field);
        }
    }
}

int review_certain_source(const struct review *review, const json_t *key)
{
    static const char *const certain[] = {"path", "uri", "host", "method", "scheme", "port", NULL};

    for (size_t i = 0; i < list_size(key); i++)
        if (config_choice_find(certain, span_of(list_text(key, i))) >= 0 ||
            (!strcmp(list_text(key, i), "ip") && !review->has_unix))
            return (int)i;
    return -1;
}

void review_key(struct review *review, const json_t *key, const char *field)
{
    int certain = review_certain_source(review, key);
    char place[DECIMAL_MAX + sizeof("rate_limit.key[]")];

    for (size_t i = 0; i < list_size(key); i++) {
        const char *text = list_text(key, i);
        bool is_bare = span_starts_with(span_of(text), SPAN("cookie:")) ||
                       span_starts_with(span_of(text), SPAN("query:"));

        snprintf(place, sizeof(place), "%s[%zu]", field, i);
        if (certain >= 0 && i == (size_t)certain + 1 && strcmp(text, "ip"))
            review_warn(review, place,
                        "%.80s is never used, since every request has %s; put it before that", text,
                        list_text(key, (size_t)certain));
        else if (is_bare && strchr(text, '|'))
            review_warn(review, place,
                        "the bar counts as part of the name; for a filter, write {%.200s}", text);
        else if (!is_bare)
            review_parts(review, text, TEMPLATE_KEY, place);
    }
}

/* One route: conditions in another server's notation, and guards that let nobody in. */
#include <stdio.h>

#include "admin/config/review.h"

/* `$`, `+` and round brackets alone are at home in paths, such as OData's. */
static bool looks_like_regex(const char *path)
{
    return strpbrk(path, "\\^[|") || strstr(path, ".*") || strstr(path, ".+") ||
           strstr(path, "(?") || path[strlen(path) - 1] == '$';
}

static void review_path(struct review *review, const char *path, const char *field)
{
    int length = (int)strcspn(path, "*");
    bool ends_with_stars = path[length] && !path[(size_t)length + strspn(path + length, "*")];

    if (looks_like_regex(path))
        review_warn(review, field,
                    "\"%.200s\" is matched letter for letter; a regular expression goes in "
                    "\"path_regex\"",
                    path);
    else if (ends_with_stars)
        review_warn(review, field,
                    "\"%.200s\" matches only a real *; write \"path_prefix\": \"%.*s\", which "
                    "covers all below it",
                    path, length > 1 && path[length - 1] == '/' ? length - 1 : length, path);
    else if (path[length] || strstr(path, "/{") || strstr(path, "/:"))
        review_warn(review, field,
                    "\"%.200s\" is matched letter for letter; use \"path_regex\", in which [^/]+ "
                    "is any segment",
                    path);
}

static void review_regex(struct review *review, const char *pattern)
{
    struct span start = regex_prefix(review->route->regex);
    const char *mark = strstr(pattern, "\\?");
    bool has_choices = strpbrk(pattern, "|[(") != NULL;

    if (start.len && start.ptr[0] != '/' && start.ptr[0] != '*')
        review_warn(review, "path_regex",
                    "never matches, since it sees only the path; begin it with ^/");
    else if (span_starts_with(span_of(pattern), SPAN("~ ")) ||
             span_starts_with(span_of(pattern), SPAN("~* ")) ||
             span_starts_with(span_of(pattern), SPAN("/^")))
        review_warn(review, "path_regex",
                    "never matches; give the expression alone, with no ~ before it or slashes "
                    "around it");
    else if (mark && !has_choices && mark[2] != '?' && mark[2] != '*')
        review_warn(review, "path_regex",
                    "never matches, since it sees the path without its query; use \"query\"");
}

/* In these headers, HTTP itself gives a lone star a meaning. */
static bool may_be_a_star(const struct value_condition *condition)
{
    static const char *const headers[] = {"If-Match",        "If-None-Match",   "Accept-Charset",
                                          "Accept-Encoding", "Accept-Language", NULL};

    return !condition->is_on_query && config_choice_find(headers, condition->name) >= 0;
}

static void review_values(struct review *review, const struct value_condition *condition)
{
    char field[CONFIG_NAME_MAX + sizeof("header.")];

    snprintf(field, sizeof(field), "%s.%s", condition->is_on_query ? "query" : "header",
             condition->name.ptr);
    for (uint32_t i = 0; i < condition->values.count; i++) {
        const char *value = condition->values.items[i].ptr;

        if ((!strcmp(value, "*") && !may_be_a_star(condition)) || value[0] == '^' ||
            strstr(value, ".*"))
            review_warn(review, field,
                        "\"%.200s\" is matched letter for letter; list the whole values, or write "
                        "true for any",
                        value);
    }
}

static void review_conditions(struct review *review, const struct route_conditions *conditions)
{
    static const char *const any[] = {"*", "ANY", "ALL", NULL};

    for (uint32_t i = 0; i < conditions->methods.count; i++) {
        struct span method = conditions->methods.items[i];

        if (strchr(method.ptr, '|') || config_choice_find(any, method) >= 0)
            review_warn(review, "method",
                        "%.80s is taken for one method's name; write a list such as [\"GET\", "
                        "\"HEAD\"], or leave \"method\" out for all",
                        method.ptr);
    }
    for (uint32_t i = 0; i < conditions->value_count; i++)
        review_values(review, &conditions->values[i]);
}

/* A trusted proxy's HTTPS, and the paths of ACME's challenges, get past such a listener. */
static bool is_behind_https_redirect(struct review *review, const struct route_settings *route)
{
    const struct settings *settings = review->settings;
    const struct route_conditions *conditions = &route->conditions;

    if (!conditions->listener_count || settings->trust.proxy_count ||
        span_starts_with(route->paths.items[0], SPAN("/.well-known")) ||
        !review_can_afford(review, (size_t)conditions->listener_count * settings->listener_count))
        return false;
    for (uint32_t i = 0; i < conditions->listener_count; i++)
        for (uint32_t j = 0; j < settings->listener_count; j++)
            if (settings->listeners[j].id == conditions->listeners[i] &&
                !settings->listeners[j].redirect_port)
                return false;
    return true;
}

static void review_networks(struct review *review, const json_t *route)
{
    const struct network_list *allow = &review->route->allow, *deny = &review->route->deny;

    for (uint32_t i = 0; i < allow->count && review_can_afford(review, deny->count); i++) {
        for (uint32_t j = 0; j < deny->count; j++) {
            if (deny->items[j].prefix_bits > allow->items[i].prefix_bits ||
                !network_contains(&deny->items[j], &allow->items[i].ip))
                continue;
            review_warn(review, "deny",
                        "%s also refuses the allowed %s, since \"deny\" wins; \"allow\" alone "
                        "keeps all others out",
                        list_text(json_object_get(route, "deny"), j),
                        list_text(json_object_get(route, "allow"), i));
            return;
        }
    }
}

void review_route(struct review *review, const json_t *route)
{
    const struct route_settings *built = review->route;

    if (built->regex)
        review_regex(review, value_text(route, "path_regex"));
    for (uint32_t i = 0; !built->regex && i < built->paths.count; i++)
        review_path(review, built->paths.items[i].ptr,
                    built->path_kind == PATH_EXACT ? "path" : "path_prefix");
    review_conditions(review, &built->conditions);
    if (is_behind_https_redirect(review, built))
        review_warn(review, "listener",
                    "that listener redirects every request to HTTPS before any route; name the "
                    "listener with \"tls\"");
    review_networks(review, route);
    review_template(review, value_text(route, "rewrite"), "rewrite");
    review_template(review, value_text(json_object_get(route, "redirect"), "to"), "redirect");
    review_header_edits(review, route);
    review_key(review, json_object_get(json_object_get(route, "rate_limit"), "key"),
               "rate_limit.key");
}

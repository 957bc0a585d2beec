/* Routes that never win. The host decides first, so only a route with the very same host can hide
 * another: by having its path too, or by a regex that matches all of its paths. */
#include <stdlib.h>

#include "admin/config/review.h"

#define RIVALS_MAX 256 /* that are compared, of the routes with one host and path */
#define REGEX_WORK 50

/* One host and one path of a route. A regex stands under the text that its matches begin with. */
struct place {
    struct span host, path;
    enum path_kind kind;
    const struct route_settings *route;
};

struct places {
    struct review *review;
    struct place *items;
    size_t count, longest_regex_path;
    bool has_regexes;
};

static int compare_spans(struct span a, struct span b)
{
    if (a.len != b.len)
        return a.len < b.len ? -1 : 1;
    return a.len ? memcmp(a.ptr, b.ptr, a.len) : 0;
}

static int compare_places(const struct place *a, const struct place *b)
{
    int order = (int)a->kind - (int)b->kind;

    if (!order)
        order = compare_spans(a->host, b->host);
    return order ? order : compare_spans(a->path, b->path);
}

static int compare_with_order(const void *one, const void *other)
{
    const struct place *a = one, *b = other;
    int order = compare_places(a, b);

    return order ? order : (a->route > b->route) - (a->route < b->route);
}

static bool spans_cover(struct review *review, const struct span_list *wide,
                        const struct span_list *narrow)
{
    if (!wide->count)
        return true;
    for (uint32_t i = 0; i < narrow->count; i++) {
        uint32_t j = 0;

        while (j < wide->count && !span_equal(wide->items[j], narrow->items[i]))
            j++;
        if (!review_can_afford(review, j) || j == wide->count)
            return false;
    }
    return narrow->count > 0;
}

static bool networks_cover(struct review *review, const struct network_list *wide,
                           const struct network_list *narrow)
{
    if (!wide->count)
        return true;
    for (uint32_t i = 0; i < narrow->count; i++) {
        uint32_t j = 0;

        while (j < wide->count && (wide->items[j].prefix_bits > narrow->items[i].prefix_bits ||
                                   !network_contains(&wide->items[j], &narrow->items[i].ip)))
            j++;
        if (!review_can_afford(review, j) || j == wide->count)
            return false;
    }
    return narrow->count > 0;
}

static bool listeners_cover(struct review *review, const struct route_conditions *wide,
                            const struct route_conditions *narrow)
{
    if (!wide->listener_count)
        return true;
    for (uint32_t i = 0; i < narrow->listener_count; i++) {
        uint32_t j = 0;

        while (j < wide->listener_count && wide->listeners[j] != narrow->listeners[i])
            j++;
        if (!review_can_afford(review, j) || j == wide->listener_count)
            return false;
    }
    return narrow->listener_count > 0;
}

static bool value_covers(struct review *review, const struct value_condition *wide,
                         const struct route_conditions *narrow)
{
    for (uint32_t i = 0; i < narrow->value_count && review_can_afford(review, 1); i++) {
        const struct value_condition *own = &narrow->values[i];

        if (own->is_on_query == wide->is_on_query && own->is_negated == wide->is_negated &&
            (own->is_on_query ? span_equal : span_equal_nocase)(own->name, wide->name))
            return spans_cover(review, &wide->values, &own->values);
    }
    return false;
}

/* Whether `wide` holds for every request that `narrow` holds for. */
static bool conditions_cover(struct review *review, const struct route_conditions *wide,
                             const struct route_conditions *narrow)
{
    for (uint32_t i = 0; i < wide->value_count; i++)
        if (!value_covers(review, &wide->values[i], narrow))
            return false;
    return spans_cover(review, &wide->methods, &narrow->methods) &&
           listeners_cover(review, wide, narrow) &&
           networks_cover(review, &wide->clients, &narrow->clients);
}

static const char *pattern_of(const struct review *review, const struct route_settings *route)
{
    const json_t *routes = json_object_get(review->config, "routes");

    return value_text(json_array_get(routes, (size_t)(route - review->settings->routes)),
                      "path_regex");
}

/* Whether what it matches still matches with more text after it. May wrongly say no. */
static bool is_open_ended(const char *pattern)
{
    static const char *const looks_ahead[] = {"(?=", "(?!", "(?>",  "(?(", "(*", "\\b", "\\B",
                                              "\\z", "\\Z", "\\.*", "++",  "*+", "?+",  "}+"};
    const char *dollar = strchr(pattern, '$');

    for (size_t i = 0; i < ARRAY_LENGTH(looks_ahead); i++)
        if (strstr(pattern, looks_ahead[i]))
            return false;
    if (!dollar)
        return true;

    const char *end = dollar > pattern && dollar[-1] == ')' ? dollar - 1 : dollar;
    return !dollar[1] && !strchr(pattern, '|') && end - pattern >= 2 && end[-2] == '.' &&
           (end[-1] == '*' || end[-1] == '+');
}

static bool regex_covers(struct review *review, const struct route_settings *rival,
                         const struct place *place)
{
    const char *pattern = pattern_of(review, rival);
    struct regex_budget budget = {0};

    if (place->kind == PATH_REGEX && !strcmp(pattern, pattern_of(review, place->route)))
        return true;

    bool covers = regex_match(rival->regex, place->path.len ? place->path : SPAN("/"), &budget,
                              NULL) == REGEX_MATCH;
    return review_can_afford(review, REGEX_WORK + budget.spent / REGEX_WORK) && covers &&
           is_open_ended(pattern);
}

static bool hides(struct review *review, const struct route_settings *rival,
                  const struct place *place)
{
    const struct route_settings *route = place->route;
    bool goes_first = rival->path_kind < route->path_kind ||
                      (rival->conditions.count == route->conditions.count && rival < route);

    return goes_first && conditions_cover(review, &rival->conditions, &route->conditions) &&
           (!rival->regex || regex_covers(review, rival, place));
}

/* Among the routes that stand where `key` does. */
static const struct route_settings *find_rival(const struct places *places, const struct place *key,
                                               const struct place *place)
{
    size_t low = 0, high = places->count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;

        if (compare_places(&places->items[middle], key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    for (size_t i = low; i < places->count && i < low + RIVALS_MAX; i++) {
        if (!review_can_afford(places->review, 1) || compare_places(&places->items[i], key))
            break;
        if (hides(places->review, places->items[i].route, place))
            return places->items[i].route;
    }
    return NULL;
}

static const struct route_settings *find_hider(const struct places *places,
                                               const struct place *place)
{
    const struct route_settings *rival =
        place->kind == PATH_REGEX ? NULL : find_rival(places, place, place);
    struct span path = place->path.len ? place->path : SPAN("/");

    if (place->kind == PATH_EXACT || !places->has_regexes)
        return rival;
    for (size_t length = 0; !rival && length <= path.len && length <= places->longest_regex_path &&
                            review_can_afford(places->review, 1);
         length++)
        rival = find_rival(
            places, &(struct place){place->host, {path.ptr, length}, PATH_REGEX, NULL}, place);
    return rival;
}

static size_t place_count(const struct route_settings *route)
{
    return (size_t)route->hosts.count * route->paths.count;
}

static struct place place_of(const struct route_settings *route, size_t index)
{
    return (struct place){route->hosts.items[index / route->paths.count],
                          route->paths.items[index % route->paths.count], route->path_kind, route};
}

static void review_one(const struct places *places, const struct route_settings *route)
{
    struct review *review = places->review;
    const struct route_settings *rival = NULL;

    for (size_t i = 0; i < place_count(route); i++) {
        struct place place = place_of(route, i);

        if (!(rival = find_hider(places, &place)))
            return;
    }
    if (!rival)
        return;
    review->route = route;
    review_warn(review, NULL, "never matches, since routes[%td] takes its requests: %s",
                rival - review->settings->routes,
                rival->path_kind < route->path_kind
                    ? "a \"path_regex\" goes before every \"path_prefix\"; narrow that regex, or "
                      "make it a prefix"
                    : "of two that fit equally well, the earlier wins; swap them, or remove one");
}

void review_hidden_routes(struct review *review)
{
    const struct settings *settings = review->settings;
    struct places places = {.review = review};
    size_t room = 1;

    for (uint32_t i = 0; i < settings->route_count; i++)
        room += place_count(&settings->routes[i]);
    places.items = calloc(room, sizeof(*places.items));
    if (!places.items)
        return;
    for (uint32_t i = 0; i < settings->route_count; i++) {
        const struct route_settings *route = &settings->routes[i];

        for (size_t j = 0; j < place_count(route); j++)
            places.items[places.count++] = place_of(route, j);
        places.has_regexes |= route->regex != NULL;
        if (route->regex && route->paths.items[0].len > places.longest_regex_path)
            places.longest_regex_path = route->paths.items[0].len;
    }
    qsort(places.items, places.count, sizeof(*places.items), compare_with_order);
    for (uint32_t i = 0; i < settings->route_count; i++)
        review_one(&places, &settings->routes[i]);
    free(places.items);
}

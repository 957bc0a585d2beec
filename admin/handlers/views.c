/* Counters are read without stopping the workers, so they need not agree with each other. */
#include "admin/handlers/views.h"

#include <math.h>
#include <stdlib.h>

#include "admin/base/json.h"
#include "admin/config/config.h"
#include "admin/map/map.h"
#include "lb/pool/census.h"
#include "lb/pool/health.h"
#include "lb/sticky/choose.h"

json_t *view_join(json_t *first, json_t *second)
{
    if (json_object_update_new(first, second) == 0)
        return first;
    json_decref(first);
    return NULL;
}

json_t *view_outline_pool(const struct control *control, const struct pool *pool)
{
    const char *name = pool->settings->name;

    return json_pack("[{ss sI so si ss?} O]", "name", name, "generation",
                     (json_int_t)control_generation(control, name), "digest", digest_json(pool),
                     "upstream_count", (int)pool->member_count, "trouble",
                     control_trouble(control, name), control_pool_config(control, name));
}

json_t *view_pool(const json_t *outline)
{
    return view_join(json_copy(json_array_get(outline, 0)),
                     config_pool_with_defaults(json_array_get(outline, 1)));
}

static json_t *seconds_since(uint64_t then_ms, uint64_t now_ms)
{
    if (!then_ms)
        return json_null();
    return json_real(now_ms > then_ms ? (double)(now_ms - then_ms) / 1000 : 0);
}

static json_t *view_settings(const struct upstream_settings *settings)
{
    return json_pack("{ss ss si ss so* ss*}", "name", settings->name, "address", settings->address,
                     "weight", (int)settings->weight, "state", config_state_name(settings->state),
                     "points", settings->points ? json_integer(settings->points) : NULL, "origin",
                     settings->origin);
}

static json_t *view_policy(const struct member *member)
{
    uint32_t limit = member->settings->max_requests;

    return json_pack("{sb so si}", "backup", member->settings->is_backup, "max_requests",
                     limit ? json_integer(limit) : json_null(), "queued",
                     (int)queue_length_for(member->upstream));
}

static json_t *view_health(const struct pool *pool, const struct member *member, uint64_t now_ms)
{
    struct health_report report;

    health_describe(member->upstream, &report);
    const char *reason =
        member->settings->socket_count ? report.reason : "its host name does not resolve";
    return json_pack("{sb so so so*}", "healthy", member_is_up(member), "health_reason",
                     *reason ? key_json(span_of(reason)) : json_null(), "health_seconds",
                     seconds_since(report.since_ms, now_ms), "checks_passed",
                     pool->settings->health.path
                         ? json_integer((json_int_t)member->upstream->checks_passed)
                         : NULL);
}

static json_t *view_use(const struct member *member, uint64_t remembered, uint64_t now_ms)
{
    struct upstream_totals totals = upstream_sum(member->upstream);

    return json_pack("{sI sI sI sI so}", "active", (json_int_t)totals.active, "requests",
                     (json_int_t)totals.requests, "failures", (json_int_t)totals.failures,
                     "remembered", (json_int_t)remembered, "idle_seconds",
                     seconds_since(totals.last_used_ms, now_ms));
}

json_t *view_recent(const struct upstream_recent *recent)
{
    return json_pack(
        "{sI so so}", "recent_requests", (json_int_t)recent->requests, "error_rate",
        recent->requests ? json_real((double)recent->errors / (double)recent->requests)
                         : json_null(),
        "latency_ms",
        recent->timed
            ? json_real(round((double)recent->latency_sum_us / (double)recent->timed) / 1000)
            : json_null());
}

static json_t *view_watched(const struct member *member, uint64_t now_ms)
{
    uint64_t watched_ms;

    if (!upstream_watched(member->upstream, now_ms, &watched_ms))
        return json_null();
    return json_real((double)watched_ms / 1000);
}

/* The time watched is given only where it matters, so that the view of an unused upstream stays the
 * same from one call to the next. */
static json_t *view_sessions(const struct pool *pool, const struct member *member,
                             uint64_t remembered, uint64_t now_ms)
{
    bool is_complete = census_is_complete(pool, member, now_ms);
    uint64_t own = census_sessions(pool, member, remembered, now_ms);
    json_t *view = json_pack("{sI sb}", "sessions", (json_int_t)census_in_fleet(pool, member, own),
                             "sessions_complete", is_complete);

    if (is_complete && member->settings->state == UPSTREAM_ACTIVE)
        return view;
    return view_join(view, json_pack("{so}", "watched_seconds", view_watched(member, now_ms)));
}

void view_strip(json_t *upstream)
{
    static const char *const added[] = {
        "healthy",           "health_reason",   "health_seconds", "active",          "requests",
        "failures",          "remembered",      "idle_seconds",   "members",         "sessions",
        "sessions_complete", "watched_seconds", "queued",         "recent_requests", "error_rate",
        "latency_ms",        "checks_passed"};

    for (size_t i = 0; i < ARRAY_LENGTH(added); i++)
        json_object_del(upstream, added[i]);
    /* What is stored stays readable by a release that lacks these fields. */
    if (json_is_false(json_object_get(upstream, "backup")))
        json_object_del(upstream, "backup");
    if (json_is_null(json_object_get(upstream, "max_requests")))
        json_object_del(upstream, "max_requests");
}

static json_t *view_range(const struct control *control, const struct pool *pool, size_t first,
                          size_t end)
{
    uint64_t now_ms = uv_now(control_loop(control));
    uint64_t *remembered = calloc(pool->member_count + 1, sizeof(*remembered));

    if (!remembered)
        return NULL;
    pool_count_remembered(pool, now_ms, remembered);

    json_t *list = json_array();
    for (size_t i = first; i < end; i++) {
        const struct member *member = &pool->members[i];
        struct upstream_recent recent = recent_of_upstream(member->upstream);
        json_t *view =
            view_join(view_settings(member->settings), view_health(pool, member, now_ms));

        view = view_join(view, view_policy(member));
        view = view_join(view, view_use(member, remembered[i], now_ms));
        view = view_join(view, view_recent(&recent));
        json_list_add(&list, view_join(view, view_sessions(pool, member, remembered[i], now_ms)));
    }
    free(remembered);
    return list;
}

json_t *view_members(const struct control *control, const struct pool *pool)
{
    return view_range(control, pool, 0, pool->member_count);
}

json_t *view_member(const struct control *control, const struct pool *pool,
                    const struct member *member)
{
    size_t index = (size_t)(member - pool->members);
    json_t *list = view_range(control, pool, index, index + 1);
    json_t *view = json_incref(json_array_get(list, 0));

    json_decref(list);
    return view;
}

json_t *view_dns_upstream(const struct pool *pool, json_t *upstream)
{
    const char *name = json_string_value(json_object_get(upstream, "name"));
    json_t *members = json_array();

    for (uint32_t i = 0; i < pool->member_count; i++) {
        const struct upstream_settings *member = pool->members[i].settings;
        if (member->origin && strcmp(member->origin, name) == 0)
            json_list_add(&members, json_string(member->name));
    }
    return view_join(json_copy(upstream), json_pack("{so}", "members", members));
}

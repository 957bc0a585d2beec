/* What the log says of a build that has been published. */
#include <stdio.h>

#include "admin/control/internal.h"
#include "admin/control/plan.h"
#include "admin/map/moved.h"
#include "admin/store/state.h"
#include "lb/base/events.h"

/* Says so when a pool begins to run with a `vnodes` that stands in for the default. */
static void log_lower_vnodes(const struct build *current, const struct pool_build *entry,
                             const struct pool *before)
{
    const json_t *given = json_object_get(json_object_get(current->config, "pools"), entry->name);
    json_int_t vnodes = json_integer_value(json_object_get(entry->version.config, "vnodes"));

    if (!vnodes || json_object_get(given, "vnodes") || (before && before->settings->vnodes))
        return;

    json_auto_t *bare = json_copy(entry->version.config);
    json_object_del(bare, "vnodes");
    if (config_pool_lower_vnodes(bare) > 0)
        build_log_lower_vnodes(entry->name, (unsigned)vnodes);
}

static void log_trouble(const char *pool, const char *now, const char *before)
{
    const char *kind = pool ? "pool " : "routes", *name = pool ? pool : "";

    if (now && (!before || strcmp(now, before) != 0))
        event_warning(EVENT_CONFIG, pool, "%s%s: in trouble: %s", kind, name, now);
    else if (before && !now)
        event_info(EVENT_CONFIG, pool, "%s%s: no longer in trouble", kind, name);
}

static bool has_key(const struct build *build, const char *pool)
{
    uint32_t index = build_pool_index(build, pool, 0);

    return index != POOL_NONE && build->pools[index].pool->settings->key_count > 0;
}

static char *sessions_phrase(const json_t *moved, char out[MOVED_PHRASE_MAX])
{
    long long lost = json_integer_value(json_object_get(moved, "sessions_lost"));

    if (lost)
        snprintf(out, MOVED_PHRASE_MAX, "about %lld session%s", lost, lost == 1 ? "" : "s");
    else
        snprintf(out, MOVED_PHRASE_MAX, "no %ssession",
                 json_is_true(json_object_get(moved, "sessions_unseen")) ? "known " : "");
    return out;
}

/* Where requests have no key, a share of keys means nothing. */
static void log_forecasts(const struct control *control, const char *summary)
{
    const char *pool;
    json_t *entry;

    json_object_foreach (control->attempt.forecasts, pool, entry) {
        bool has_keys = has_key(&control->current, pool) || has_key(&control->attempt.build, pool);
        const json_t *moved = json_object_get(entry, "moved");
        char phrase[MOVED_PHRASE_MAX];

        event_info(EVENT_CONFIG, pool, "pool %s: %s: generation %lld, %s %s", pool, summary,
                   json_integer_value(json_object_get(entry, "generation")),
                   has_keys ? "moved" : "ended",
                   has_keys ? moved_phrase(moved, phrase) : sessions_phrase(moved, phrase));
    }
}

void announce_build(const struct control *control, const struct job *job)
{
    const struct build *current = &control->current, *former = &control->attempt.build;
    const char *by = job->config_change.config ? "the config" : "the API";

    for (uint32_t i = 0; i < current->pool_count; i++) {
        const struct pool_build *entry = &current->pools[i];
        uint32_t index = build_pool_index(former, entry->name, i);
        const struct pool_build *old = index < former->pool_count ? &former->pools[index] : NULL;
        const struct pool *before = old ? old->pool : NULL;

        if (before != entry->pool)
            log_lower_vnodes(current, entry, before);
        if (former->snapshot && !before)
            event_info(EVENT_CONFIG, entry->name, "pool %s: added by %s", entry->name, by);
        log_trouble(entry->name, version_trouble(&entry->version, current->state, entry->name),
                    version_trouble(old ? &old->version : NULL, former->state, entry->name));
    }
    for (uint32_t i = 0; i < former->pool_count; i++)
        if (build_pool_index(current, former->pools[i].name, i) == POOL_NONE)
            event_info(EVENT_CONFIG, former->pools[i].name, "pool %s: removed by %s",
                       former->pools[i].name, by);
    if (former->snapshot && current->routes.generation != former->routes.generation)
        event_info(EVENT_CONFIG, NULL, "routes: %s: generation %llu", job->change.summary,
                   (unsigned long long)current->routes.generation);
    log_trouble(NULL, build_trouble(current, NULL), build_trouble(former, NULL));
    log_forecasts(control, job->change.summary);
}

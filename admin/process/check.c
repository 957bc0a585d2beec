/* Takes the same steps as start-up, so that the two cannot disagree. */
#include "admin/process/check.h"

#include <stdlib.h>

#include "admin/config/warnings.h"
#include "admin/control/build.h"
#include "admin/etcd/client.h"
#include "admin/process/loaded_config.h"
#include "admin/process/rehearsal.h"
#include "admin/store/state.h"
#include "admin/store/state_file.h"
#include "lb/base/log.h"
#include "lb/redis/access.h"

static void print_summary(const char *path, const struct build *build)
{
    const struct settings *settings = build->site->settings;
    unsigned upstreams = 0;

    for (uint32_t i = 0; i < build->pool_count; i++)
        upstreams += build->pools[i].draft->upstream_count;
    printf("%s: ok (%u listener%s, %u pool%s, %u upstream%s)\n", path ? path : "flags",
           settings->listener_count, settings->listener_count == 1 ? "" : "s", build->pool_count,
           build->pool_count == 1 ? "" : "s", upstreams, upstreams == 1 ? "" : "s");
}

static bool insists_on_all(const void *context, const char *pool)
{
    (void)context, (void)pool;
    return true;
}

/* As at a first start, with no stored state. */
static int plan(struct build *build, const struct loaded_config *loaded, const char *path,
                struct problem *problem)
{
    const struct build_order order = {
        .previous = &(struct build){0},
        .config_path = path,
        .listener_tls = loaded->process->listener_tls,
        .insists = insists_on_all,
    };
    json_t *config = loaded->config, *pools = json_object_get(config, "pools"), *pool;
    const char *name;

    build->config = json_incref(config);
    build->state = state_overlay(
        &(struct overlay){.pools = pools, .routes = json_object_get(config, "routes")});
    if (!build->state)
        return problem_no_memory(problem);
    json_object_foreach (pools, name, pool) {
        int vnodes = config_pool_lower_vnodes(pool);

        if (vnodes > 0)
            build_log_lower_vnodes(name, (unsigned)vnodes);
    }
    return build_plan(build, &order, problem);
}

/* A start goes on with the last good version of what the API has changed, unless the config's own
 * edit is what breaks it. The config alone has been built by now. */
static bool insists_on_edits(const void *context, const char *pool)
{
    const struct build *const *builds = context, *stored = builds[0], *next = builds[1];

    return pool && !build_last_good(stored->state, pool) &&
           json_object_get(json_object_get(next->config, "pools"), pool) &&
           !values_equal(json_object_get(json_object_get(next->config, "pools"), pool),
                         json_object_get(json_object_get(stored->state, "configured"), pool));
}

static void log_troubles(const struct build *build)
{
    if (build->routes.trouble)
        log_warning("routes: the API's stored version cannot be used: %s",
                    json_string_value(build->routes.trouble));
    for (uint32_t i = 0; i < build->pool_count; i++)
        if (build->pools[i].version.trouble)
            log_warning("pools.%s: the API's stored version cannot be used: %s",
                        build->pools[i].name, json_string_value(build->pools[i].version.trouble));
}

/* Leaves `build` empty if there is no state file. */
static int plan_over_state(struct build *build, const struct loaded_config *loaded,
                           const char *path, struct problem *problem)
{
    json_auto_t *state = NULL;
    json_t *config = loaded->config;
    const char *state_file = loaded->process->state_file;
    int error = state_file ? state_file_read(&state, state_file, problem) : 0;

    if (error || !state)
        return error;

    /* The listeners' certificates have been read, and would give their warnings again. */
    struct certificate_list *no_tls =
        calloc(json_array_size(json_object_get(config, "listeners")), sizeof(*no_tls));
    const struct build stored = {.state = state}, *builds[] = {&stored, build};
    const struct build_order order = {.previous = &stored,
                                      .config_path = path,
                                      .listener_tls = no_tls,
                                      .insists = insists_on_edits,
                                      .context = builds};

    build->config = json_incref(config);
    build->state = state_overlay(&(struct overlay){.local = state,
                                                   .pools = json_object_get(config, "pools"),
                                                   .routes = json_object_get(config, "routes")});
    error =
        build->state && no_tls ? build_plan(build, &order, problem) : problem_no_memory(problem);
    free(no_tls);
    if (error == -EINVAL)
        problem_set(problem, error, problem->field,
                    "%s (with the API's stored changes laid over the config)", problem->message);
    return error;
}

static int rehearse(struct build *alone, struct build *stored, const struct loaded_config *loaded,
                    const char *path, struct problem *problem)
{
    int error = plan(alone, loaded, path, problem);

    if (!error)
        error = etcd_check_files(&loaded->process->etcd, problem);
    if (!error)
        error = redis_access_check(loaded->process->redis, problem);
    if (!error)
        error = rehearse_files(loaded, problem);
    if (!error)
        error = plan_over_state(stored, loaded, path, problem);
    if (!error)
        error = rehearse_addresses(alone->site->settings, &loaded->process->admin, problem);
    return error;
}

int check_run(const struct command_line *line)
{
    struct loaded_config *loaded = NULL;
    struct build alone = {0}, stored = {0};
    struct problem problem;

    int error = loaded_config_new(&loaded, line, NULL, &problem);
    if (!error)
        error = rehearse(&alone, &stored, loaded, line->config_path, &problem);
    if (error) {
        loaded_config_explain(line, &problem);
        log_error("%s", problem.message);
    } else {
        json_auto_t *in_force = stored.config ? build_effective_config(&stored) : NULL;

        log_troubles(&stored);
        config_log_warnings(loaded->config, line->config_path, in_force);
        print_summary(line->config_path, &alone);
    }
    build_deinit(&stored);
    build_deinit(&alone);
    loaded_config_free(loaded);
    return error ? EXIT_FAILURE : EXIT_SUCCESS;
}

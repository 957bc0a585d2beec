/* The job that makes one change through the API: to a pool, or to the routes. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "admin/control/internal.h"
#include "admin/store/state.h"
#include "lb/base/log.h"

/* An edit must see every change that was acknowledged anywhere before it came, so it needs a sync
 * that began after it. One sync serves all the edits that were waiting. */
static enum stage begin_edit(struct control *control, const struct job *job)
{
    if (!control->shared || job->change.is_dry_run)
        return STAGE_PROPOSE;
    if (job->ticket > control->synced_ticket)
        return STAGE_INSERT_SYNC;
    if (control->sync_error)
        return attempt_fail(control, -EIO, &control->sync_problem);
    return STAGE_PROPOSE;
}

/* Of the stored version, which an instance that is behind must not undo. */
static int check_generation(const struct control *control, const struct change *change, bool exists,
                            struct problem *problem)
{
    uint64_t generation = control_stored_generation(control, change->pool);

    if (!exists && change->kind != CHANGE_PUT_POOL)
        return problem_set(problem, -ENOENT, NULL, "there is no pool \"%s\"", change->pool);
    if (!exists && (change->must_exist || change->expected_generation))
        return problem_set(problem, -ESTALE, NULL, "there is no pool \"%s\" to match",
                           change->pool);
    if (change->expected_generation && change->expected_generation != generation)
        return problem_set(problem, -ESTALE, NULL, "%s changed: %s ETag is now \"%" PRIu64 "\"",
                           change->pool ? "the pool has" : "the routes have",
                           change->pool ? "its" : "their", generation);
    return 0;
}

static json_t *stored_pool(const struct control *control, const char *name)
{
    return json_object_get(state_running_pools(control->current.state), name);
}

/* Each of these four sets *state, to NULL when memory is out, unless it returns an error. */
static int put_pool(const struct control *control, const char *name, const json_t *config,
                    json_t **state, struct problem *problem)
{
    json_auto_t *normal = NULL;
    int error = config_normalise_pool(&normal, config, problem);

    if (error)
        return error;
    if (!stored_pool(control, name) && control->current.pool_count >= CONFIG_POOLS_MAX)
        return problem_set(problem, -EINVAL, NULL, "there are %u pools, which is the most",
                           CONFIG_POOLS_MAX);
    json_auto_t *fitted = config_pool_fit(normal, stored_pool(control, name));
    *state = fitted ? state_with_pool(control->current.state, name, fitted) : NULL;
    return 0;
}

static int edit_pool(const struct control *control, const struct change *change, json_t **state,
                     struct problem *problem)
{
    const struct pool *pool = snapshot_find_pool(control->current.snapshot, change->pool);
    json_auto_t *config = pool ? json_deep_copy(stored_pool(control, change->pool)) : json_object();
    int error =
        config ? change->edit(config, pool, change->context, problem) : problem_no_memory(problem);

    return error ? error : put_pool(control, change->pool, config, state, problem);
}

static int delete_pool(const struct control *control, const char *name, json_t **state,
                       struct problem *problem)
{
    json_t *lists[] = {state_routes(control->current.state), control->current.routes.config};
    json_t *route;
    size_t index;

    for (size_t i = 0; i < ARRAY_LENGTH(lists); i++) {
        json_array_foreach (lists[i], index, route) {
            const char *pool = json_string_value(json_object_get(route, "pool"));

            if (pool && strcmp(pool, name) == 0)
                return problem_set(problem, -EBUSY, NULL,
                                   "routes[%zu] names the pool \"%s\"; change the routes first",
                                   index, name);
        }
    }
    if (control->current.pool_count == 1)
        return problem_set(problem, -EBUSY, NULL, "\"%s\" is the last pool, and a config needs one",
                           name);
    *state = state_without_pool(control->current.state, name);
    return 0;
}

static int put_routes(const struct control *control, const json_t *routes, json_t **state,
                      struct problem *problem)
{
    json_auto_t *normal = NULL;
    int error = config_normalise_routes(&normal, routes, problem);

    if (!error)
        *state = state_with_routes(control->current.state, normal);
    return error;
}

static int next_state(const struct control *control, const struct change *change, json_t **state,
                      struct problem *problem)
{
    if (change->kind == CHANGE_PUT_ROUTES)
        return put_routes(control, change->value, state, problem);
    if (change->kind == CHANGE_DELETE_POOL)
        return delete_pool(control, change->pool, state, problem);
    return edit_pool(control, change, state, problem);
}

static int propose_edit(struct control *control, const struct job *job)
{
    const struct change *change = &job->change;
    struct problem *problem = &control->attempt.problem;
    json_t *state = NULL;
    bool exists = change->kind == CHANGE_PUT_ROUTES || stored_pool(control, change->pool);
    int error = check_generation(control, change, exists, problem);

    if (!error)
        error = next_state(control, change, &state, problem);
    return error ? error : attempt_compose(control, control->current.config, state);
}

static bool edit_insists(const struct control *control, const struct job *job, const char *pool)
{
    (void)control;
    return pool && job->change.pool ? strcmp(pool, job->change.pool) == 0
                                    : pool == job->change.pool;
}

static struct store *store_of_edit(const struct control *control, const struct job *job)
{
    (void)job;
    return control->shared ? shared_store_if_changed(control, control->current.state)
                           : control->file;
}

static void edit_published(struct control *control, const struct job *job)
{
    (void)job;
    copy_to_file(control);
}

/* An edit's fields are relative to its pool, also where a later stage found the fault. */
static void trim_field(struct problem *problem, const char *pool)
{
    char prefix[sizeof(problem->field)];
    size_t length = (size_t)snprintf(prefix, sizeof(prefix), "pools.%s.", pool);

    if (strncmp(problem->field, prefix, length) == 0)
        problem_set(problem, 0, problem->field + length, "%s", problem->message);
}

static void describe_edit(const struct control *control, const struct change *change,
                          struct change_outcome *outcome)
{
    const struct build *other = &control->attempt.build;
    const struct build *before = change->is_dry_run ? &control->current : other;
    const struct build *after = change->is_dry_run ? other : &control->current;

    if (!change->pool) {
        outcome->generation = after->routes.generation;
        return;
    }

    const struct version *old = build_version(before, change->pool),
                         *new = build_version(after, change->pool);
    outcome->generation = state_generation(after->state, change->pool);
    outcome->before = snapshot_find_pool(before->snapshot, change->pool);
    outcome->after = snapshot_find_pool(after->snapshot, change->pool);
    outcome->config_before = old ? old->config : NULL;
    outcome->config_after = new ? new->config : NULL;
    outcome->moved = json_object_get(json_object_get(outcome->moved, change->pool), "moved");
}

static void finish_edit(struct control *control, const struct job *job,
                        struct change_outcome *outcome)
{
    const struct change *change = &job->change;

    if (!outcome->error && change->is_dry_run && control->shared)
        outcome->error = control->shared->methods->foresee(
            control->shared, control->attempt.build.state, &outcome->problem);
    if (!outcome->error)
        describe_edit(control, change, outcome);
    else if (change->pool)
        trim_field(&outcome->problem, change->pool);
    if (outcome->error == -EIO && !change->is_dry_run)
        log_error("%s%s: %s: refused: %s", change->pool ? "pool " : "routes",
                  change->pool ? change->pool : "", change->summary, outcome->problem.message);
}

/* From the API or by automatic rebalancing. */
const struct job_kind job_edit = {
    .begin = begin_edit,
    .propose = propose_edit,
    .insists = edit_insists,
    .deciding_store = store_of_edit,
    .published = edit_published,
    .finish = finish_edit,
};

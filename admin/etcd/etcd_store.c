/* Loading, and the choice of format. A fleet keeps to format 1, one value for all the pools, for as
 * long as it has an instance that reads no other, and goes back to it when such a one turns up. */
#include "admin/etcd/etcd_store.h"

#include <inttypes.h>
#include <stdlib.h>

#include "admin/base/json.h"
#include "admin/etcd/codec.h"
#include "admin/etcd/internal.h"
#include "admin/etcd/watch.h"
#include "admin/store/format_1.h"
#include "lb/base/list.h"
#include "lb/base/log.h"
#include "lb/base/seed.h"

/* Time enough for an instance to restart, or to list itself again in an etcd that is back. */
#define MIGRATION_PAUSE_MS 6000

static struct etcd_store *etcd_store_of(struct store *store)
{
    return container_of(store, struct etcd_store, store);
}

static void announce_change(struct etcd_store *etcd)
{
    if (etcd->store.changed)
        etcd->store.changed(etcd->store.context);
}

static bool is_news(const struct etcd_store *etcd, int64_t revision)
{
    return revision > etcd->mirror.revision && revision != etcd->written_revision;
}

void etcd_end(struct etcd_store *etcd, int error, json_t *view, const struct problem *problem)
{
    bool is_commit = etcd->write.state != NULL;
    bool has_news = is_news(etcd, etcd->heard[0]) || is_news(etcd, etcd->heard[1]) ||
                    (is_commit && !error && etcd->needs_load);

    etcd->call = NULL;
    etcd->heard[0] = etcd->heard[1] = 0;
    etcd->needs_load |= error != 0;
    commit_deinit(&etcd->write);
    if (has_news && error != -ECANCELED)
        announce_change(etcd);
    json_incref(view); /* `done` may begin the next operation */
    etcd->done(etcd->context, error, view, problem);
    json_decref(view);
}

void etcd_fail(struct etcd_store *etcd, int error, const char *what, const char *why)
{
    struct problem problem;

    etcd_end(etcd, problem_set(&problem, error, NULL, "%s (%s)", what, why), NULL, &problem);
}

void etcd_send(struct etcd_store *etcd, struct etcd_request request)
{
    request.context = etcd;
    if (etcd_call_start(&etcd->call, etcd->client, &request) < 0)
        etcd_fail(etcd, -EIO, "cannot use etcd", "out of memory");
}

struct tables *etcd_tables(struct etcd_store *etcd)
{
    return etcd->is_whole ? &etcd->mirror.whole : &etcd->mirror.keyed;
}

static bool may_migrate(const struct etcd_store *etcd)
{
    return !etcd->has_old_instance && uv_now(etcd->loop) >= etcd->migration_ms;
}

bool etcd_wants_migration(const struct etcd_store *etcd)
{
    return etcd->is_whole && may_migrate(etcd) && uv_now(etcd->loop) >= etcd->conversion_ms;
}

static bool fits_format_1(const struct tables *tables)
{
    const char *name;
    json_t *record;

    json_object_foreach (tables->records, name, record)
        if (!format_1_holds(name, record))
            return false;
    return json_object_size(tables->troubles) == 0;
}

bool etcd_wants_rollback(struct etcd_store *etcd)
{
    enum head_kind head = etcd->mirror.head;

    etcd->has_warned_of_old_instance &= etcd->has_old_instance;
    if (!etcd->has_old_instance || (head != HEAD_COPY && head != HEAD_FENCE) ||
        uv_now(etcd->loop) < etcd->conversion_ms)
        return false;
    if (fits_format_1(&etcd->mirror.keyed))
        return true;
    if (!etcd->has_warned_of_old_instance)
        log_warning("an instance of version 0.1.0 cannot follow the fleet, which uses what format "
                    "1 cannot hold; upgrade it");
    etcd->has_warned_of_old_instance = true;
    return false;
}

static json_t *source_of(const struct etcd_store *etcd)
{
    json_t *endpoints = json_array();

    for (uint32_t i = 0; i < etcd->settings->endpoint_count; i++)
        json_list_add(&endpoints, json_string(etcd->settings->endpoints[i]));
    return json_pack("{ss so si}", "prefix", etcd->settings->prefix, "endpoints", endpoints,
                     "format", etcd->is_whole ? 1 : LAYOUT_FORMAT);
}

/* What etcd has refused, and the values of a newer format, which nothing may overwrite. */
static json_t *refusals_of(struct etcd_store *etcd)
{
    const struct tables *tables = etcd_tables(etcd);
    json_auto_t *refused = json_copy(etcd->refused);
    const char *name;
    json_t *value;

    json_object_foreach (tables->unusable, name, value)
        if (json_integer_value(json_object_get(value, "format")) > LAYOUT_FORMAT &&
            json_object_set_new(refused, name,
                                json_pack("{sO}", "why", json_object_get(tables->troubles, name))))
            return NULL;
    return json_incref(refused);
}

static bool is_as_before(const json_t *view, const json_t *former, const char *member)
{
    return values_equal(json_object_get(view, member), json_object_get(former, member));
}

int etcd_update_view(struct etcd_store *etcd)
{
    struct tables *tables = etcd_tables(etcd);
    const json_t *former = etcd->view;
    json_int_t terms = json_integer_value(json_object_get(former, "terms"));
    json_auto_t *view =
        json_pack("{sO sO so sb so sb}", "records", tables->records, "troubles", tables->troubles,
                  "refused", refusals_of(etcd), "is_mixed",
                  etcd->is_whole && etcd->has_met_old_instance && !may_migrate(etcd), "source",
                  source_of(etcd), "wants_commit",
                  etcd->mirror.head == HEAD_ABSENT || etcd_wants_migration(etcd) ||
                      etcd_wants_rollback(etcd));
    bool has_same_terms =
        is_as_before(view, former, "refused") && is_as_before(view, former, "is_mixed");

    tables->lends_records = tables->lends_troubles = true;
    if (json_object_set_new(view, "terms", json_integer(terms + !has_same_terms)))
        return -ENOMEM;
    if (has_same_terms && tables->records == json_object_get(former, "records") &&
        tables->troubles == json_object_get(former, "troubles") &&
        is_as_before(view, former, "source") && is_as_before(view, former, "wants_commit"))
        return 0;
    json_decref(etcd->view);
    etcd->view = json_incref(view);
    return 0;
}

static void take_census(struct etcd_store *etcd, const json_t *reply)
{
    etcd->has_old_instance = etcd_first_pair(reply) != NULL;
    etcd->has_met_old_instance |= etcd->has_old_instance;
    etcd->census_revision = etcd_revision(reply);
    if (etcd->has_old_instance)
        etcd->migration_ms = uv_now(etcd->loop) + MIGRATION_PAUSE_MS;
}

/* An emptied etcd is seeded in the format that it had. */
static int choose_format(struct etcd_store *etcd, struct problem *problem)
{
    const struct mirror *mirror = &etcd->mirror;
    bool has_keys =
        json_object_size(mirror->keyed.records) + json_object_size(mirror->keyed.troubles) > 0;
    bool was_whole = etcd->view ? etcd->is_whole : etcd->has_old_instance;

    if (mirror->head == HEAD_NEWER)
        return problem_set(problem, -EINVAL, NULL,
                           "the etcd key %sstate has format %lld, and this ringlb reads up to %d: "
                           "upgrade it",
                           mirror->prefix,
                           json_integer_value(json_object_get(mirror->head_value, "format")),
                           LAYOUT_FORMAT);
    if (mirror->head == HEAD_DAMAGED && (was_whole || !has_keys))
        return problem_set(problem, -EINVAL, NULL,
                           "the etcd key %sstate is damaged or not ringlb's: restore it, delete "
                           "it, or choose another etcd.prefix",
                           mirror->prefix);
    etcd->is_whole = mirror->head == HEAD_WHOLE || (mirror->head == HEAD_ABSENT && was_whole);
    if (etcd->view && etcd->is_whole != was_whole) {
        log_info("the fleet now uses format %s",
                 etcd->is_whole ? "1, which version 0.1.0 reads" : "2, with a key for each pool");
        json_object_clear(etcd->refused);
    }
    if (etcd->is_full_read || etcd->is_whole != was_whole)
        etcd->migration_ms = uv_now(etcd->loop) + MIGRATION_PAUSE_MS;
    return 0;
}

static void begin_read(struct etcd_store *etcd);

static void fail_to_read(struct etcd_store *etcd, const char *why)
{
    etcd->needs_full_read = true;
    etcd_fail(etcd, -EIO, "cannot read from etcd", why);
}

/* A conflict that the news do not explain means that the mirror is wrong. */
static void on_read(void *context, const struct etcd_reply *reply)
{
    struct etcd_store *etcd = context;
    enum head_kind former_head = etcd->mirror.head;
    int count = reply->body ? mirror_take(&etcd->mirror, reply->body, etcd->is_full_read) : -EIO;
    struct problem problem;

    if (count == -ESTALE || (count == 0 && etcd->has_conflict && !etcd->is_full_read)) {
        etcd->needs_full_read = true;
        begin_read(etcd);
        return;
    }
    etcd->has_conflict = false;
    if (count < 0) {
        fail_to_read(etcd, reply->body ? "out of memory" : reply->failure);
        return;
    }
    if (etcd->mirror.head == HEAD_DAMAGED && former_head != HEAD_DAMAGED && etcd->view)
        log_warning("the etcd key %sstate is damaged; delete it", etcd->mirror.prefix);
    if (etcd->is_full_read) /* this may be another etcd, with other limits */
        json_object_clear(etcd->refused);
    etcd_watch_expect(etcd->watch, etcd->mirror.newest);

    int error = choose_format(etcd, &problem);
    if (!error && etcd_update_view(etcd))
        error = problem_no_memory(&problem);
    etcd->needs_load = false;
    etcd_end(etcd, error, error ? NULL : etcd->view, &problem);
}

static void read_state(struct etcd_store *etcd)
{
    etcd_send(etcd, (struct etcd_request){.method = "kv/range",
                                          .body = mirror_request(&etcd->mirror, etcd->is_full_read),
                                          .done = on_read});
}

static void on_census(void *context, const struct etcd_reply *reply)
{
    if (!reply->body) {
        fail_to_read(context, reply->failure);
        return;
    }
    take_census(context, reply->body);
    read_state(context);
}

/* Once the fence is up, the watch's census of every second is enough. */
static void begin_read(struct etcd_store *etcd)
{
    etcd->is_full_read = etcd->needs_full_read;
    etcd->needs_full_read = false;
    if (!etcd->is_full_read && etcd->mirror.head == HEAD_FENCE)
        read_state(etcd);
    else
        etcd_send(etcd,
                  (struct etcd_request){.method = "kv/range",
                                        .body = layout_old_instances_range(etcd->mirror.prefix),
                                        .done = on_census});
}

static void load(struct store *store, store_done *done, void *context)
{
    struct etcd_store *etcd = etcd_store_of(store);

    etcd->done = done;
    etcd->context = context;
    begin_read(etcd);
}

static void commit(struct store *store, json_t *state, store_done *done, void *context)
{
    struct etcd_store *etcd = etcd_store_of(store);

    etcd->done = done;
    etcd->context = context;
    commit_begin(etcd, state);
}

/* News of our own write may come before its answer. */
static void on_written(void *context, int64_t revision)
{
    struct etcd_store *etcd = context;

    if (etcd->call) {
        etcd->heard[0] = etcd->heard[0] ? etcd->heard[0] : revision;
        etcd->heard[1] = revision;
    } else if (is_news(etcd, revision)) {
        announce_change(etcd);
    }
}

static void on_polled(void *context, const json_t *reply, bool follows_gap)
{
    struct etcd_store *etcd = context;

    take_census(etcd, reply);
    etcd->needs_full_read |= follows_gap;
    if (etcd->needs_full_read || etcd_revision(reply) != etcd->mirror.revision ||
        etcd_wants_migration(etcd) || etcd_wants_rollback(etcd))
        announce_change(etcd);
}

static int foresee(struct store *store, const json_t *state, struct problem *problem)
{
    return commit_foresee(container_of(store, struct etcd_store, store), state, problem);
}

static void etcd_store_free(struct store *store)
{
    struct etcd_store *etcd = etcd_store_of(store);

    etcd_watch_free(etcd->watch);
    if (etcd->call) {
        etcd_call_cancel(etcd->call);
        etcd_fail(etcd, -ECANCELED,
                  etcd->write.state ? "the outcome is unknown: etcd may have stored the change"
                                    : "cannot read from etcd",
                  "ringlb is stopping");
    }
    etcd_client_free(etcd->client);
    mirror_deinit(&etcd->mirror);
    json_decref(etcd->view);
    json_decref(etcd->refused);
    free(etcd);
}

int etcd_store_new(struct store **out, uv_loop_t *loop, const struct etcd_settings *settings,
                   struct problem *problem)
{
    static const struct store_methods methods = {load, commit, etcd_store_free, foresee};
    static const struct etcd_watch_reports reports = {on_written, on_polled};
    struct etcd_store *etcd = malloc(sizeof(*etcd));

    if (!etcd)
        return problem_no_memory(problem);
    *etcd = (struct etcd_store){.store.methods = &methods,
                                .loop = loop,
                                .settings = settings,
                                .refused = json_object(),
                                .needs_load = true,
                                .needs_full_read = true};
    snprintf(etcd->mark.writer, sizeof(etcd->mark.writer), "%016" PRIx64, seed_new());
    int error = etcd_client_new(&etcd->client, loop, settings, problem);
    if (!error &&
        (!etcd->refused || mirror_init(&etcd->mirror, settings->prefix) ||
         etcd_watch_new(&etcd->watch, loop, etcd->client, settings->prefix, &reports, etcd)))
        error = problem_no_memory(problem);
    if (error) {
        etcd_store_free(&etcd->store);
        return error;
    }
    *out = &etcd->store;
    return 0;
}

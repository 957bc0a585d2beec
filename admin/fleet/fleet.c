/* An instance's entry is its record in etcd, plus `self`. Its own comes from memory instead, so
 * that it is never missing or out of date. */
#include "admin/fleet/fleet.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "admin/control/lifecycle.h"
#include "admin/etcd/codec.h"
#include "admin/etcd/layout.h"
#include "admin/fleet/agreement.h"
#include "admin/fleet/registration.h"
#include "admin/fleet/report.h"
#include "admin/store/state.h"
#include "lb/base/seed.h"

#define INSTANCE_FORMAT 1
#define INLINE_POOLS_MAX 64  /* more go into parts */
#define PARTS_PER_PUT_MAX 16 /* keeps a transaction within etcd's limits */
#define KEY_TEXT_MAX 64

/* The reads of a request's transaction, in order. */
enum {
    READ_INSTANCES,
    READ_REPORTS,
    READ_STATE,
};

struct fleet {
    struct observer observer;
    struct control *control;
    const char *prefix;
    json_t *fixed_fields;              /* the part of our record that never changes */
    struct registration *registration; /* NULL without etcd */
    struct etcd_client *client;        /* the registration's */
    struct list waiters;

    uint64_t sums[REPORT_PARTS]; /* of the last snapshot */
    bool has_part[REPORT_PARTS]; /* etcd has that part of our report as it is now */
};

/* A request that waits for etcd. */
struct fleet_waiter {
    struct list link;
    struct fleet *fleet;
    struct api_request *request; /* NULL for a caller of fleet_list() */
    void (*done)(void *context, const json_t *instances);
    void *context;
    struct etcd_call *call;
};

/* Takes `pools`. */
static json_t *record_new(const struct fleet *fleet, json_t *pools)
{
    json_auto_t *record = json_copy(fleet->fixed_fields);
    json_int_t generation = (json_int_t)control_generation(fleet->control, NULL);

    if (json_object_set_new(record, "pools", pools) ||
        json_object_set_new(record, "routes_generation", json_integer(generation)))
        return NULL;
    return json_incref(record);
}

static bool add_changed_parts(struct fleet *fleet, json_t *values, const char *lease)
{
    char key[KEY_TEXT_MAX];

    for (unsigned part = 0; part < REPORT_PARTS; part++) {
        if (fleet->has_part[part])
            continue;
        if (json_object_size(values) == PARTS_PER_PUT_MAX) {
            registration_update(fleet->registration);
            break;
        }
        snprintf(key, sizeof(key), REPORTS_FOLDER "%s/%u", lease, part);
        if (json_object_set_new(values, key,
                                json_pack("{sO so}", "id",
                                          json_object_get(fleet->fixed_fields, "id"), "pools",
                                          report_part(fleet->control, part))))
            return false;
        fleet->has_part[part] = true;
    }
    return true;
}

/* Version 0.1.0 knows nothing of parts. */
static json_t *describe_changes(void *context, const char *lease, bool is_anew)
{
    struct fleet *fleet = context;
    bool is_inline = control_snapshot(fleet->control)->pool_count <= INLINE_POOLS_MAX ||
                     state_shared_format(control_state(fleet->control)) == 1;
    json_auto_t *values = json_object();
    json_auto_t *record = record_new(fleet, is_inline ? report_all(fleet->control) : json_object());
    char key[KEY_TEXT_MAX];

    if (is_anew)
        memset(fleet->has_part, 0, sizeof(fleet->has_part));
    if (!is_inline && (json_object_set_new(record, "parts", json_integer(REPORT_PARTS)) ||
                       !add_changed_parts(fleet, values, lease)))
        return NULL;
    snprintf(key, sizeof(key), NEW_INSTANCES "%s", lease);
    return json_object_set(values, key, record) ? NULL : json_incref(values);
}

static const char *text_of(const json_t *record, const char *field)
{
    return json_string_value(json_object_get(record, field));
}

/* Takes `record`, and keeps `instances` in order of name. Leaves out what is not a record. */
static int add_instance(json_t *instances, json_t *record, bool is_self)
{
    json_t *pools = json_object_get(record, "pools");
    const char *name = text_of(record, "name");
    size_t at = 0;
    int error = 0;

    if (name && json_is_object(pools)) {
        while (at < json_array_size(instances) &&
               strcmp(text_of(json_array_get(instances, at), "name"), name) <= 0)
            at++;
        json_object_del(record, "format");
        if (json_object_set_new(record, "self", json_boolean(is_self)) < 0 ||
            json_array_insert(instances, at, record) < 0)
            error = -ENOMEM;
    }
    json_decref(record);
    return error;
}

static json_t *pairs_of(const json_t *reads, size_t index)
{
    return json_object_get(etcd_range_reply(reads, index), "kvs");
}

/* Gives each instance the pools of its parts, and counts its `parts` down. */
static int join_parts(json_t *instances, const json_t *pairs)
{
    json_t *pair, *instance;
    size_t i, k;

    json_array_foreach (pairs, i, pair) {
        json_auto_t *part = etcd_read_value(pair);

        json_array_foreach (instances, k, instance) {
            json_t *missing = json_object_get(instance, "parts");

            if (!missing || !json_is_object(json_object_get(part, "pools")) ||
                !json_equal(json_object_get(instance, "id"), json_object_get(part, "id")))
                continue;
            if (json_object_update(json_object_get(instance, "pools"),
                                   json_object_get(part, "pools")))
                return -ENOMEM;
            if (json_integer_value(missing) > 0)
                json_integer_set(missing, json_integer_value(missing) - 1);
        }
    }
    return 0;
}

/* `reads` is the reply to reads_new(), or NULL without etcd. */
static json_t *list_instances(const struct fleet *fleet, const json_t *reads)
{
    json_auto_t *instances = json_array();
    json_t *self = record_new(fleet, report_all(fleet->control)), *pair;
    int error = self ? add_instance(instances, self, true) : -ENOMEM;
    size_t index;

    json_array_foreach (pairs_of(reads, READ_INSTANCES), index, pair) {
        json_t *record = etcd_read_value(pair);
        if (error ||
            json_equal(json_object_get(record, "id"), json_object_get(fleet->fixed_fields, "id")))
            json_decref(record);
        else
            error = add_instance(instances, record, false);
    }
    return error || join_parts(instances, pairs_of(reads, READ_REPORTS)) ? NULL
                                                                         : json_incref(instances);
}

static json_t *describe_fleet(const struct fleet *fleet, const json_t *reads)
{
    json_t *instances = list_instances(fleet, reads), *instance;
    size_t index;
    bool agree =
        agree_with_each_other(instances) &&
        (!reads || agree_with_etcd(instances, fleet->prefix, etcd_range_reply(reads, READ_STATE)));

    json_array_foreach (instances, index, instance) {
        agree = agree && json_integer_value(json_object_get(instance, "parts")) == 0;
        json_object_del(instance, "parts");
        json_object_del(instance, "routes_generation");
    }
    return json_pack("{s:b, s:b, s:o}", "shared", fleet->registration != NULL, "in_agreement",
                     agree, "instances", instances);
}

static void answer(struct fleet_waiter *waiter, const json_t *reads, const char *failure)
{
    json_auto_t *instances = reads && waiter->done ? list_instances(waiter->fleet, reads) : NULL;

    if (waiter->done)
        waiter->done(waiter->context, instances);
    else if (reads)
        api_reply_json(waiter->request, 200, describe_fleet(waiter->fleet, reads));
    else
        api_reply_problem(waiter->request, 503, NULL, "cannot read from etcd (%s)", failure);
    list_remove(&waiter->link);
    free(waiter);
}

static void on_listed(void *waiter, const struct etcd_reply *reply)
{
    answer(waiter, reply->body, reply->failure);
}

/* One transaction reads all at the same revision. It is linearizable, as is etcd's default, so it
 * sees every change that was acknowledged before it. */
static json_t *reads_new(const char *prefix)
{
    return json_pack("{s[{so}, {so}, {so}]}", "success", "request_range",
                     layout_folder_range(prefix, INSTANCES_FOLDER), "request_range",
                     layout_folder_range(prefix, REPORTS_FOLDER), "request_range",
                     layout_state_range(prefix));
}

/* False when memory is out. */
static bool ask_etcd(struct fleet_waiter model)
{
    struct fleet_waiter *waiter = malloc(sizeof(*waiter));

    if (!waiter)
        return false;
    *waiter = model;
    list_append(&model.fleet->waiters, &waiter->link);
    struct etcd_request reads = {
        .method = "kv/txn",
        .body = reads_new(model.fleet->prefix),
        .done = on_listed,
        .context = waiter,
    };
    if (!model.request)
        json_array_remove(json_object_get(reads.body, "success"), READ_STATE);
    if (etcd_call_start(&waiter->call, model.fleet->client, &reads) < 0)
        answer(waiter, NULL, "out of memory");
    return true;
}

static void get_fleet(struct api_request *request)
{
    struct fleet *fleet = api_context(request);

    if (!fleet->registration)
        api_reply_json(request, 200, describe_fleet(fleet, NULL));
    else if (!ask_etcd((struct fleet_waiter){.fleet = fleet, .request = request}))
        api_reply_json(request, 200, NULL);
}

void fleet_list(struct fleet *fleet, void (*done)(void *context, const json_t *instances),
                void *context)
{
    if (fleet->registration &&
        !ask_etcd((struct fleet_waiter){.fleet = fleet, .done = done, .context = context}))
        done(context, NULL);
}

const struct api_route fleet_routes[] = {
    {"GET", "/v1/fleet", get_fleet, 0},
    {0},
};

static json_t *fixed_fields_new(const char *name, const struct socket_address *admin)
{
    char host[HOST_NAME_MAX + 1] = "", address[SOCKET_ADDRESS_TEXT_MAX];

    gethostname(host, sizeof(host) - 1);
    return json_pack("{s:i, s:o, s:o, s:s, s:s}", "format", INSTANCE_FORMAT, "name",
                     name ? json_string(name)
                          : json_sprintf("%s:%u", host, socket_address_port(admin)),
                     "id", json_sprintf("%016" PRIx64, seed_new()), "admin",
                     socket_address_format(admin, address), "version", RINGLB_VERSION);
}

static void on_published(struct observer *observer, struct snapshot *snapshot)
{
    struct fleet *fleet = container_of(observer, struct fleet, observer);
    uint64_t sums[REPORT_PARTS];

    (void)snapshot;
    if (!fleet->registration)
        return;
    report_sum_parts(fleet->control, sums);
    for (unsigned part = 0; part < REPORT_PARTS; part++) {
        fleet->has_part[part] &= fleet->sums[part] == sums[part];
        fleet->sums[part] = sums[part];
    }
    registration_update(fleet->registration);
}

static int join(struct fleet *fleet, const struct etcd_settings *settings, struct problem *problem)
{
    uv_loop_t *loop = control_loop(fleet->control);
    int error = etcd_client_new(&fleet->client, loop, settings, problem);

    if (!error && registration_new(&fleet->registration, loop, fleet->client, settings->prefix,
                                   describe_changes, fleet) < 0)
        return problem_no_memory(problem);
    return error;
}

int fleet_new(struct fleet **out, struct control *control, const struct etcd_settings *settings,
              const struct socket_address *admin, struct problem *problem)
{
    json_t *fixed_fields = fixed_fields_new(settings->instance, admin);
    struct fleet *fleet = fixed_fields ? malloc(sizeof(*fleet)) : NULL;

    if (!fleet) {
        json_decref(fixed_fields);
        return problem_no_memory(problem);
    }
    *fleet = (struct fleet){.observer.published = on_published,
                            .control = control,
                            .prefix = settings->prefix,
                            .fixed_fields = fixed_fields};
    list_init(&fleet->waiters);
    int error = settings->endpoint_count ? join(fleet, settings, problem) : 0;
    control_observe(control, &fleet->observer);
    if (error) {
        fleet_free(fleet);
        return error;
    }
    *out = fleet;
    return 0;
}

const json_t *fleet_identity(const struct fleet *fleet)
{
    return fleet->fixed_fields;
}

void fleet_free(struct fleet *fleet)
{
    if (!fleet)
        return;
    control_unobserve(&fleet->observer);
    list_for_each (link, &fleet->waiters) {
        struct fleet_waiter *waiter = container_of(link, struct fleet_waiter, link);
        etcd_call_cancel(waiter->call);
        answer(waiter, NULL, "ringlb is stopping");
    }
    registration_free(fleet->registration);
    json_decref(fleet->fixed_fields);
    free(fleet);
}

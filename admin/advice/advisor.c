/* A request for advice first takes in what is new, but never waits: the fleet's part is as old as
 * the last look at etcd. */
#include "admin/advice/advisor.h"

#include <errno.h>
#include <stdlib.h>
#include <time.h>

#include "admin/advice/board.h"
#include "admin/advice/pool_watch.h"
#include "admin/advice/process_rules.h"
#include "admin/base/json.h"
#include "admin/base/timer.h"
#include "lb/tls/served.h"

#define TICK_MS 1000
#define TICKS_PER_SWEEP 10
#define FLEET_PAUSE_MS 5000
#define FLEET_PAUSE_PER_POOL_MS 2 /* of each instance, since all their records are read */

struct advisor {
    uv_timer_t timer;
    struct advisor_sources sources;
    unsigned ticks;
    struct pool_watch *pools;

    json_t *certificate_findings;
    json_t *first_expiries; /* by file: that of the first certificate seen there */

    json_t *fleet_findings;
    json_t *differences;   /* at the last look; may be NULL */
    uint64_t fleet_due_ms; /* UINT64_MAX during a look, and without etcd */
};

/* One look at all certificates. */
struct inspection {
    json_t *findings, *first_expiries;
    const json_t *known_expiries;
};

static bool is_renewed(struct inspection *inspection, const char *file, int64_t not_after)
{
    const json_t *known = json_object_get(inspection->known_expiries, file);
    json_int_t first = known ? json_integer_value(known) : not_after;

    json_object_set_new_nocheck(inspection->first_expiries, file, json_integer(first));
    return not_after > first;
}

static void inspect(struct inspection *inspection, const struct tls_context *context,
                    const char *pool)
{
    for (size_t i = 0; i < tls_certificate_count(context); i++) {
        struct tls_served served;

        tls_served_get(&served, context, i);
        if (!served.x509)
            continue;
        const char *file = served.source->certificate;
        rules_judge_certificate(
            inspection->findings,
            &(struct certificate_case){.name = file ? file : served.source->acme_names[0],
                                       .pool = pool,
                                       .is_acme = !file,
                                       .is_renewed =
                                           file && is_renewed(inspection, file, served.not_after),
                                       .not_before = served.not_before,
                                       .not_after = served.not_after,
                                       .now = time(NULL)});
        X509_free(served.x509);
    }
}

static void inspect_certificates(struct advisor *advisor)
{
    const struct advisor_sources *sources = &advisor->sources;
    const struct snapshot *snapshot = control_snapshot(sources->control);
    struct inspection inspection = {json_object(), json_object(), advisor->first_expiries};

    for (uint32_t i = 0; i < snapshot->settings->listener_count; i++)
        inspect(&inspection, snapshot->settings->listeners[i].tls_context, NULL);
    for (uint32_t i = 0; i < snapshot->pool_count; i++)
        inspect(&inspection, snapshot->pools[i]->settings->tls_context,
                snapshot->pools[i]->settings->name);
    inspect(&inspection, sources->admin_tls(sources->context), NULL);
    json_decref(advisor->first_expiries);
    advisor->first_expiries = inspection.first_expiries;
    board_post(&advisor->certificate_findings, inspection.findings, sources->control);
}

/* While etcd is away nothing is known of the others, and nothing is said. */
static void on_fleet_listed(void *context, const json_t *instances)
{
    struct advisor *advisor = context;
    const struct control *control = advisor->sources.control;
    json_t *differences = fleet_differences(instances), *findings = json_object();
    uint64_t pools = control_snapshot(control)->pool_count * json_array_size(instances);

    rules_judge_fleet(findings, differences, advisor->differences);
    board_post(&advisor->fleet_findings, findings, control);
    json_decref(advisor->differences);
    advisor->differences = differences;
    advisor->fleet_due_ms =
        uv_now(advisor->timer.loop) + FLEET_PAUSE_MS + pools * FLEET_PAUSE_PER_POOL_MS;
}

static void tick(uv_timer_t *timer)
{
    struct advisor *advisor = timer->data;

    if (advisor->ticks++ % TICKS_PER_SWEEP == 0) {
        pool_watch_sweep(advisor->pools);
        inspect_certificates(advisor);
    }
    pool_watch_update(advisor->pools);
    if (uv_now(timer->loop) >= advisor->fleet_due_ms) {
        advisor->fleet_due_ms = UINT64_MAX;
        fleet_list(advisor->sources.fleet, on_fleet_listed, advisor);
    }
}

static void show_advice(struct api_request *request)
{
    struct advisor *advisor = api_context(request);
    json_t *list = json_array();

    pool_watch_update(advisor->pools);
    inspect_certificates(advisor);
    pool_watch_list(advisor->pools, &list);
    board_list(&list, advisor->certificate_findings);
    board_list(&list, advisor->fleet_findings);
    api_reply_json(request, 200, json_pack("{so}", "advice", list));
}

const struct api_route advice_routes[] = {
    {"GET", "/v1/advice", show_advice, 0},
    {0},
};

int advisor_new(struct advisor **out, const struct advisor_sources *sources)
{
    struct advisor *advisor = calloc(1, sizeof(*advisor));

    if (!advisor || pool_watch_new(&advisor->pools, sources->control) < 0) {
        free(advisor);
        return -ENOMEM;
    }
    advisor->sources = *sources;
    uv_timer_init(control_loop(sources->control), &advisor->timer);
    advisor->timer.data = advisor;
    uv_timer_start(&advisor->timer, tick, TICK_MS, TICK_MS);
    *out = advisor;
    return 0;
}

void advisor_free(struct advisor *advisor)
{
    if (!advisor)
        return;
    pool_watch_free(advisor->pools);
    json_decref(advisor->certificate_findings);
    json_decref(advisor->first_expiries);
    json_decref(advisor->fleet_findings);
    json_decref(advisor->differences);
    timer_close_and_free(&advisor->timer);
}

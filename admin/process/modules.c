/* Makes the process's modules, plugs them together, and frees them in the order that they need. */
#include "admin/advice/advisor.h"
#include "admin/balance/auto_rebalance.h"
#include "admin/dashboard/dashboard.h"
#include "admin/discovery/discovery.h"
#include "admin/etcd/etcd_store.h"
#include "admin/fleet/fleet.h"
#include "admin/fleet/tally.h"
#include "admin/handlers/foresight.h"
#include "admin/handlers/handlers.h"
#include "admin/health/checks.h"
#include "admin/metrics/marker.h"
#include "admin/process/certificate_watch.h"
#include "admin/process/cpu_count.h"
#include "admin/process/daemon.h"
#include "admin/store/state_file.h"
#include "admin/upgrade/reporter.h"
#include "lb/base/log.h"
#include "lb/log/access_log.h"

static unsigned worker_count_of(const struct process_settings *process)
{
    unsigned count = process->workers ? process->workers : cpu_count();

    return count < WORKERS_MAX ? count : WORKERS_MAX;
}

static int create_core(struct daemon *daemon, struct problem *problem)
{
    unsigned worker_count = worker_count_of(daemon->loaded->process);

    daemon->overlap.fd = daemon->takeover.recent_keys;
    daemon->takeover.recent_keys = -1;
    int error = access_log_new(&daemon->access_log, worker_count);
    if (!error)
        error = balancer_new(&daemon->balancer, &daemon->loop, worker_count, daemon->access_log);
    if (!error) {
        error = control_new(&daemon->control,
                            &(struct control_options){.loop = &daemon->loop,
                                                      .balancer = daemon->balancer,
                                                      .config_path = daemon->line->config_path,
                                                      .inherited = daemon->takeover.listeners});
        daemon->takeover.listeners = NULL;
    }
    if (!error)
        error = predecessors_new(&daemon->predecessors, daemon->control, &daemon->overlap,
                                 daemon->takeover.processes, daemon->takeover.process_count);
    if (!error)
        error = discovery_new(&daemon->discovery, daemon->control, daemon->takeover.records);
    if (!error)
        error = checks_new(&daemon->checks, daemon->control);
    if (!error)
        error = auto_rebalance_new(&daemon->auto_rebalance, daemon->control);
    if (!error)
        error = acme_new(&daemon->acme, &daemon->loop, &daemon->first_loaded->process->etcd,
                         daemon->loaded->acme);
    if (error)
        return problem_set(problem, error, NULL, "cannot start %u workers: %s", worker_count,
                           strerror(-error));
    return access_log_open(daemon->access_log, daemon->loaded->process->access_log, problem);
}

static int open_stores(struct daemon *daemon, struct problem *problem)
{
    const struct process_settings *process = daemon->loaded->process;
    struct store *file = NULL, *shared;
    int error = 0;

    if (process->state_file) {
        error = state_file_new(&file, &daemon->loop, process->state_file, daemon->takeover.lock,
                               problem);
        daemon->takeover.lock = -1;
    }
    daemon->state_file = file;
    if (!error)
        error = control_restore(daemon->control, file, daemon->takeover.state, problem);
    if (error || !process->etcd.endpoint_count)
        return error;

    error = etcd_store_new(&shared, &daemon->loop, &process->etcd, problem);
    if (!error)
        control_share(daemon->control, shared);
    return error;
}

static int open_admin(struct daemon *daemon, struct problem *problem)
{
    const struct admin_settings *admin = &daemon->loaded->process->admin;
    const struct listener *inherited = &daemon->takeover.admin;

    daemon->admin.asked = admin->bind_to;
    if (inherited->socket && listener_fits(inherited, &admin->bind_to)) {
        daemon->admin.socket = listen_socket_ref(inherited->socket);
    } else {
        int error = listen_socket_open(&daemon->admin.socket, &admin->bind_to, false, 1, problem);
        if (error)
            return problem_set(problem, error, "admin.address", "%s", problem->message);
    }
    return api_new(&daemon->api, daemon->control, daemon->admin.socket, admin->tls.count > 0,
                   problem);
}

int modules_create(struct daemon *daemon, struct problem *problem)
{
    int error = create_core(daemon, problem);

    if (!error)
        error = balancer_share_keys(daemon->balancer, daemon->loaded->process->redis, problem);
    if (!error)
        error = open_stores(daemon, problem);
    return error ? error : open_admin(daemon, problem);
}

static const struct tls_context *admin_tls(void *daemon)
{
    return credentials_context(((struct daemon *)daemon)->loaded->credentials);
}

int modules_complete(struct daemon *daemon, struct problem *problem)
{
    struct api *api = daemon->api;
    int error = fleet_new(&daemon->fleet, daemon->control, &daemon->first_loaded->process->etcd,
                          &daemon->admin.socket->bound, problem);

    if (!error)
        error = tally_new(&daemon->tally, daemon->control, &daemon->first_loaded->process->etcd,
                          fleet_identity(daemon->fleet), problem);
    if (error)
        return error;
    if (certificate_watch_new(&daemon->certificate_watch, daemon) < 0 ||
        advisor_new(&daemon->advisor, &(struct advisor_sources){daemon->control, daemon->fleet,
                                                                admin_tls, daemon}) < 0)
        return problem_no_memory(problem);
    if (marker_new(&daemon->marker, daemon->control) < 0)
        return problem_no_memory(problem);
    daemon->metrics = (struct metrics_sources){daemon->access_log, daemon->acme};
    api_add_routes(api, index_routes, NULL);
    api_add_routes(api, pool_routes, NULL);
    api_add_routes(api, upstream_routes, NULL);
    api_add_routes(api, balance_routes, NULL);
    api_add_routes(api, lookup_routes, NULL);
    api_add_routes(api, explain_routes, NULL);
    api_add_routes(api, ring_routes, NULL);
    api_add_routes(api, hot_key_routes, NULL);
    api_add_routes(api, recent_routes, NULL);
    api_add_routes(api, rebalance_routes, NULL);
    api_add_routes(api, routing_routes, NULL);
    api_add_routes(api, certificate_routes, daemon->acme);
    api_add_routes(api, fleet_routes, daemon->fleet);
    api_add_routes(api, advice_routes, daemon->advisor);
    api_add_routes(api, tally_routes, daemon->tally);
    api_add_routes(api, metrics_routes, &daemon->metrics);
    api_add_routes(api, daemon_routes, daemon);
    api_add_routes(api, dashboard_routes, NULL);
    modules_apply_secrets(daemon);
    acme_start(daemon->acme);
    return 0;
}

void modules_apply_secrets(struct daemon *daemon)
{
    const struct loaded_config *loaded = daemon->loaded;

    api_set_secrets(daemon->api, *loaded->token ? loaded->token : NULL, loaded->credentials);
}

void modules_reopen_log(struct daemon *daemon)
{
    struct problem problem;

    if (access_log_open(daemon->access_log, daemon->loaded->process->access_log, &problem))
        log_error("%s", problem.message);
}

void modules_retire(struct daemon *daemon)
{
    acme_stop(daemon->acme);
    discovery_free(daemon->discovery);
    daemon->discovery = NULL;
    certificate_watch_free(daemon->certificate_watch);
    daemon->certificate_watch = NULL;
    predecessors_free(daemon->predecessors);
    daemon->predecessors = NULL;
    marker_free(daemon->marker);
    daemon->marker = NULL;
    checks_free(daemon->checks);
    daemon->checks = NULL;
    if (daemon->control)
        control_close(daemon->control);
    daemon->state_file = NULL;
    listen_socket_unref(daemon->admin.socket);
    daemon->admin.socket = NULL;
}

void modules_close_api(struct daemon *daemon)
{
    tally_retire(daemon->tally);
    fleet_free(daemon->fleet);
    daemon->fleet = NULL;
    foresights_end(daemon->balancer);
    api_free(daemon->api);
    daemon->api = NULL;
    advisor_free(daemon->advisor);
    daemon->advisor = NULL;
}

void modules_free(struct daemon *daemon)
{
    modules_retire(daemon);
    modules_close_api(daemon);
    tally_free(daemon->tally);
    acme_free(daemon->acme);
    auto_rebalance_free(daemon->auto_rebalance);
    reporter_free(daemon->reporter);
    balancer_free(daemon->balancer);
    overlap_deinit(&daemon->overlap);
    control_free(daemon->control);
    access_log_free(daemon->access_log);
}

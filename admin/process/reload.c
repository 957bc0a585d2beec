/* A reload, by signal or through the API. If an edit cannot be used, none takes effect. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "admin/config/warnings.h"
#include "admin/process/daemon.h"
#include "admin/process/service.h"
#include "lb/base/events.h"
#include "lb/log/access_log.h"

struct reload {
    struct daemon *daemon;
    struct api_request *request;
    struct change options; /* only is_dry_run and wants_ranges */
    struct loaded_config *loaded;
};

/* The request itself was in order, so a config that is missing or not JSON is no 404 or 400. */
static void refuse(const struct reload *reload, int error, const struct problem *problem)
{
    bool is_config_fault = error != -EIO && error != -ENOMEM && error != -ECANCELED;
    struct problem explained = *problem;

    if (is_config_fault)
        loaded_config_explain(reload->daemon->line, &explained);
    if (!reload->options.is_dry_run)
        event_error(EVENT_CONFIG, NULL, "reload failed, and the running config stays: %s",
                    explained.message);
    if (reload->request)
        api_reply_error(reload->request, is_config_fault ? -EINVAL : error,
                        *problem->field ? problem : &explained);
}

static void adopt(struct reload *reload)
{
    struct daemon *daemon = reload->daemon;
    struct loaded_config *former = daemon->loaded;
    json_t *field;
    size_t i;

    daemon->loaded = reload->loaded;
    reload->loaded = former == daemon->first_loaded ? NULL : former;
    modules_apply_secrets(daemon);
    acme_configure(daemon->acme, daemon->loaded->acme);

    json_auto_t *in_force = control_config_new(daemon->control);
    config_log_warnings(daemon->loaded->config, daemon->line->config_path, in_force);
    json_array_foreach (daemon->loaded->ignored, i, field)
        event_warning(EVENT_CONFIG, NULL,
                      "reload: %s has changed, but that takes an upgrade (SIGUSR2) or a restart",
                      json_string_value(field));
}

static void on_configured(const struct change_outcome *outcome, void *context)
{
    struct reload *reload = context;
    json_t *ignored = reload->loaded ? reload->loaded->ignored : NULL;

    if (!reload->options.is_dry_run) {
        if (!outcome->error)
            adopt(reload);
        modules_reopen_log(reload->daemon);
        if (reload->daemon->phase == PHASE_SERVING)
            service_notify("READY=1");
        if (!outcome->error)
            event_info(EVENT_CONFIG, NULL, "reloaded");
    }
    if (outcome->error)
        refuse(reload, outcome->error, &outcome->problem);
    else if (reload->request)
        api_reply_json(reload->request, 200,
                       json_pack("{sb sO sO sO}", "dry_run", outcome->is_dry_run, "pools",
                                 outcome->moved, "ignored", ignored, "troubles",
                                 outcome->troubles));
    loaded_config_free(reload->loaded);
    free(reload);
}

/* Opening the new access log is the only way to know that it can be; on_configured() then opens
 * whichever is in force. */
static int prepare(struct reload *reload, struct problem *problem)
{
    struct daemon *daemon = reload->daemon;
    int error = loaded_config_new(&reload->loaded, daemon->line, daemon->loaded, problem);

    if (error || reload->options.is_dry_run)
        return error;
    return access_log_open(daemon->access_log, reload->loaded->process->access_log, problem);
}

void reload_begin(struct daemon *daemon, struct api_request *request)
{
    struct reload wanted = {.daemon = daemon, .request = request}, *reload;
    struct change_outcome failure = {0};

    if (request && !api_query_change(request, &wanted.options))
        return;
    if (!(reload = malloc(sizeof(*reload)))) {
        refuse(&wanted, -ENOMEM, &(struct problem){.message = "out of memory"});
        return;
    }
    *reload = wanted;
    if (!wanted.options.is_dry_run && daemon->phase == PHASE_SERVING)
        service_notify("RELOADING=1\nMONOTONIC_USEC=%" PRIu64, uv_hrtime() / 1000);

    failure.error = prepare(reload, &failure.problem);
    if (failure.error) {
        on_configured(&failure, reload);
        return;
    }
    control_configure(daemon->control,
                      &(struct config_change){.config = reload->loaded->config,
                                              .listener_tls = reload->loaded->process->listener_tls,
                                              .is_dry_run = wanted.options.is_dry_run,
                                              .wants_ranges = wanted.options.wants_ranges,
                                              .done = on_configured,
                                              .context = reload});
}

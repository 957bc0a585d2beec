/* The running process and its modules, shared by the files of this folder. */
#pragma once

#include "admin/api/server.h"
#include "admin/control/lifecycle.h"
#include "admin/metrics/metrics.h"
#include "admin/process/loaded_config.h"
#include "admin/upgrade/restart.h"
#include "admin/upgrade/takeover.h"

#define SIGNAL_COUNT 5

enum phase {
    PHASE_STARTING,
    PHASE_SERVING,
    PHASE_UPGRADING, /* changes are on hold while the new process starts */
    PHASE_STOPPING,  /* the changes under way finish */
    PHASE_DRAINING,  /* the requests under way finish */
};

struct daemon {
    const struct command_line *line;
    uv_loop_t loop;
    uv_signal_t signals[SIGNAL_COUNT];
    uv_timer_t timer, delay_timer;
    enum phase phase;
    int exit_status;
    bool is_replaced, is_drained;
    bool is_leaving; /* since the shutdown delay began */

    struct loaded_config *first_loaded; /* etcd's settings are borrowed from it to the end */
    struct loaded_config *loaded;       /* in force; may be the first */
    struct takeover takeover;
    struct restart restart; /* zeroed while the sessions are another process's to keep */
    struct upgrade *upgrade;
    struct adoption *adoption; /* may be NULL */
    struct overlap overlap;
    struct predecessors *predecessors;
    struct reporter *reporter; /* once an upgrade has begun, unless it fails */

    struct access_log *access_log;
    struct balancer *balancer;
    struct control *control;
    struct store *state_file; /* owned by `control`; may be NULL */
    struct listener admin;
    struct api *api;
    struct discovery *discovery;
    struct certificate_watch *certificate_watch;
    struct checks *checks;
    struct auto_rebalance *auto_rebalance;
    struct fleet *fleet;
    struct advisor *advisor;
    struct tally *tally; /* NULL with neither etcd nor Redis */
    struct acme *acme;
    struct metrics_sources metrics;
    struct marker *marker;
};

/* modules.c. The first two return 0, or -errno with a problem. */
int modules_create(struct daemon *daemon, struct problem *problem); /* before the first snapshot */
int modules_complete(struct daemon *daemon, struct problem *problem); /* after it */
void modules_apply_secrets(struct daemon *daemon);
void modules_reopen_log(struct daemon *daemon);
void modules_retire(struct daemon *daemon); /* frees those that draining has no need of */
void modules_close_api(struct daemon *daemon);
void modules_free(struct daemon *daemon);

/* reload.c. `request` is NULL for a signal. */
void reload_begin(struct daemon *daemon, struct api_request *request);

/* routes.c. Their context is the daemon. */
extern const struct api_route daemon_routes[];

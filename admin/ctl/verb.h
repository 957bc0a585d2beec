/* ctl's verbs. One half of each talks to the API; the other prints its reply for people. */
#pragma once

#include "admin/ctl/admin_client.h"

struct command {
    const struct options *options;
    struct admin_client *client;
    const char *pool; /* NULL for a verb that is about no one pool */
};

/* Reports its own failure. The caller owns *reply, which a failure may set too. */
typedef enum ctl_status verb_run(const struct command *command, json_t **reply);
typedef void verb_print(const json_t *reply);

/* show.c: the verbs that change nothing */
verb_run show_pools, show_balance, show_lookup, show_hot_keys, show_fleet;
verb_print print_pools, print_balance, print_lookup, print_hot_keys, print_fleet;
void warn_of_trouble(const char *pool, const json_t *trouble); /* on stderr; NULL: the routes */

/* upstreams.c */
verb_run show_upstreams;
verb_print print_upstreams;

/* summary.c: on stderr, leaving out what cannot be read */
void print_summary(const struct command *command);

/* recent.c */
verb_run show_traffic, show_events;
verb_print print_traffic, print_events;
void print_traffic_totals(FILE *out, const json_t *traffic);
json_t *
traffic_reasons(const json_t *traffic); /* new: [{reason, requests, share}], largest first */

/* certificates.c */
verb_run show_certificates;
verb_print print_certificates;

/* doctor.c */
verb_run show_advice;
verb_print print_advice;
enum ctl_status advice_status(const json_t *reply);

/* health.c */
verb_run show_health;
verb_print print_health;

/* explain.c */
verb_run show_explain;
verb_print print_explain;

/* change.c */
verb_run change_add, change_remove, change_enable, change_disable, change_drain, change_weight,
    change_upstream_fields, change_fields, change_rebalance, change_reload;
verb_print print_change, print_rebalance, print_reload;

/* Where requests have no key, a share of keys means nothing. This marks the reply of a change to
 * such a pool, and those under its "pools", so that only sessions are spoken of. */
void change_note_keyless(const struct command *command, json_t *reply);
void print_generation(const json_t *reply);     /* and whether it is stored; ends the line */
void print_pool_forecasts(const json_t *reply); /* those under "pools" */

/* Makes the call for the command's pool, as a dry run if that was asked for. */
enum ctl_status change_submit(const struct command *command, struct call call, json_t **reply);
void warn_of_change(const struct command *command, const json_t *reply); /* on stderr */

/* whole.c: pools and the routes as a whole */
verb_run change_put_pool, change_delete_pool, show_routes, change_put_routes;
verb_print print_routes, print_routes_change;

/* drain.c and enable.c: --wait, for the upstream that the first argument names. `change` is the
 * reply that the verb got. */
typedef enum ctl_status verb_wait(const struct command *command, const json_t *change);
verb_wait drain_wait, enable_wait;

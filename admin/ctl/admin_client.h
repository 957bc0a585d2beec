/* Blocking calls to one admin API. Each function reports its own failure on stderr. */
#pragma once

#include "admin/ctl/options.h"

struct admin_client;

/* The address and the token come from `options` or else the environment. Proxy variables are
 * ignored, and redirects are not followed, so the token goes nowhere else. */
enum ctl_status admin_client_new(struct admin_client **out, const struct options *options);
void admin_client_free(struct admin_client *client); /* accepts NULL */

/* Stands for METHOD /v1[/pools/POOL]ROUTE[/NAME][?PARAMETER=VALUE]. The client escapes the pool,
 * name and value; what is NULL is left out. */
struct call {
    const char *method; /* NULL means GET */
    const char *pool, *route, *name;
    const char *parameter, *value;
    const json_t *body;
    bool is_unversioned; /* without /v1 */
};

/* On success the caller owns *reply, a JSON object. */
enum ctl_status admin_client_call(struct admin_client *client, const struct call *call,
                                  json_t **reply);

/* The same for a reply that can be done without: any failure gives NULL, and is not reported. */
json_t *admin_client_try(struct admin_client *client, const struct call *call);

bool reply_has_text(const json_t *object, const char *field, const char *text);

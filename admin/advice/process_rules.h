/* The advice that needs no traffic: on certificates, and on the fleet. Pure. */
#pragma once

#include "admin/advice/findings.h"

/* Times are in Unix seconds. */
struct certificate_case {
    const char *name; /* its file, or for ACME its first name */
    const char *pool; /* that presents it to upstreams, or NULL */
    bool is_acme;
    bool is_renewed; /* its file has been seen to get a later one */
    int64_t not_before, not_after, now;
};

void rules_judge_certificate(json_t *findings, const struct certificate_case *certificate);

/* How the other instances differ from this one, as {POOL: [NAME, OURS, THEIRS]}, with "" for the
 * routes. `instances` is as fleet_list() gives it. NULL when memory is out. */
json_t *fleet_differences(const json_t *instances);

/* Only a difference that is the same in both counts: after any change there is one for a moment. */
void rules_judge_fleet(json_t *findings, json_t *differences, const json_t *earlier);

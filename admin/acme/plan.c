/* A certificate is known by its CA and its set of names, so a change to either is a new one. */
#include "admin/acme/plan.h"

#include <stdlib.h>

#include "admin/acme/acme.h"
#include "admin/acme/jws.h"
#include "admin/acme/libjose.h"

static void sort_names(json_t *names)
{
    for (size_t i = 1; i < json_array_size(names); i++) {
        json_auto_t *name = json_incref(json_array_get(names, i));
        size_t at = i;

        for (; at && strcmp(json_string_value(json_array_get(names, at - 1)),
                            json_string_value(name)) > 0;
             at--)
            json_array_set(names, at, json_array_get(names, at - 1));
        json_array_set(names, at, name);
    }
}

bool plan_identify(const struct acme_plan *plan, json_t *names, char out[ENTRY_ID_MAX])
{
    sort_names(names);

    char *text = json_array_size(names) ? entry_join_names(names) : NULL;
    if (!text)
        return false;
    entry_make_id(out, json_string_value(json_array_get(names, 0)), plan->settings->directory,
                  text);
    free(text);
    return true;
}

static int list_wanted(struct acme_plan *plan, struct problem *problem)
{
    const struct acme_settings *settings = plan->settings;
    char id[ENTRY_ID_MAX];
    json_t *given;
    size_t i;

    entry_make_id(plan->account_id, "account", settings->directory,
                  settings->key_id ? settings->key_id : "");
    plan->wanted = json_object();
    json_array_foreach (settings->certificates, i, given) {
        json_auto_t *names = json_deep_copy(given);

        if (!plan_identify(plan, names, id) || json_object_set(plan->wanted, id, names))
            return problem_no_memory(problem);
    }
    if (json_object_size(plan->wanted) > ACME_CERTIFICATES_MAX)
        return problem_set(problem, -EINVAL, "listeners", "may have at most %d acme entries",
                           ACME_CERTIFICATES_MAX);
    return plan->wanted ? 0 : problem_no_memory(problem);
}

static json_t *digest_setup(const struct acme_settings *settings, json_t *secret)
{
    json_auto_t *parts =
        json_pack("[s? s? s? O? iii]", settings->email, settings->ca_file, settings->key_id, secret,
                  (int)settings->methods[0], (int)settings->method_count, (int)settings->retry_ms);
    char *text = json_dumps(parts, JSON_SORT_KEYS), digest[ENTRY_ID_MAX];

    entry_make_id(digest, "setup", settings->directory, text ? text : "");
    free(text);
    return json_string(digest);
}

/* They are read again for each order, but a mistake should be found now. */
static int read_files(struct acme_plan *plan, struct problem *problem)
{
    const struct acme_settings *settings = plan->settings;
    struct upstream_tls_settings tls = {.ca_file = settings->ca_file, .verify = true};
    struct tls_context *context = NULL;
    json_auto_t *secret = NULL;
    int error = settings->ca_file ? tls_client_context_new(&context, &tls, problem) : 0;

    if (error)
        return problem_set(problem, error, "acme.ca_file", "%s", problem->message);
    tls_context_unref(context);
    if (settings->key_file)
        error = jws_read_secret(&secret, settings->key_file, problem);
    if (!error && plan->wanted && !(plan->setup = digest_setup(settings, secret)))
        return problem_no_memory(problem);
    return error;
}

int acme_plan_new(struct acme_plan **out, const json_t *config, const char *config_path,
                  const char *state_file, struct problem *problem)
{
    struct acme_plan *plan = calloc(1, sizeof(*plan));

    if (!plan)
        return problem_no_memory(problem);
    plan->references = 1;

    int error = acme_settings_new(&plan->settings, config, config_path, state_file, problem);
    if (!error && json_array_size(plan->settings->certificates))
        error = list_wanted(plan, problem);
    if (!error && (plan->wanted || plan->settings->key_file))
        error = libjose_load(problem);
    if (!error)
        error = read_files(plan, problem);
    if (error)
        acme_plan_unref(plan);
    else
        *out = plan;
    return error;
}

void acme_plan_unref(struct acme_plan *plan)
{
    if (!plan || --plan->references)
        return;
    acme_settings_free(plan->settings);
    json_decref(plan->wanted);
    json_decref(plan->setup);
    free(plan);
}

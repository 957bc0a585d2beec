/* Each listener is checked as it is added, so that a problem names the flag that caused it. */
#include "admin/config/domain_flags.h"

#include "admin/config/field.h"

static bool is_flag(const struct config_flag *flag, const char *name)
{
    return strcmp(flag->name, name) == 0;
}

bool is_domain_flag(const struct config_flag *flag)
{
    return is_flag(flag, "domain") || is_flag(flag, "listen-http");
}

static bool has_flag(const struct config_flag *flags, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++)
        if (is_flag(&flags[i], name))
            return true;
    return false;
}

/* Without `names`, it redirects. */
static int add_listener(json_t *listeners, const char *address, json_t *names, const char *flag,
                        struct problem *problem)
{
    json_auto_t *normal = NULL;
    json_auto_t *given = names
                             ? json_pack("{ss s[{sO}]}", "address", address, "tls", "acme", names)
                             : json_pack("{ss sb}", "address", address, "redirect_to_https", true);

    if (!given)
        return problem_set(problem, -EINVAL, flag, "must be UTF-8 text");

    int error = config_normalise_field(
        &normal, given, config_field_find(&config_top_section, "listeners"), problem);
    if (error)
        return problem_set(problem, error, strstr(problem->field, "acme") ? "--domain" : flag, "%s",
                           problem->message);
    return json_array_extend(listeners, normal) ? problem_no_memory(problem) : 0;
}

/* Nobody means HTTPS by --listen :80. */
static bool is_port_80(const char *address)
{
    const char *port = strrchr(address, ':');

    return port && strcmp(port, ":80") == 0;
}

static int add_listeners(json_t *listeners, json_t *names, const struct config_flag *flags,
                         size_t count, struct problem *problem)
{
    bool has_https = false;
    int error = 0;

    for (size_t i = 0; !error && i < count; i++) {
        if (is_flag(&flags[i], "listen") && !is_port_80(flags[i].value)) {
            error = add_listener(listeners, flags[i].value, names, "--listen", problem);
            has_https = true;
        }
    }
    if (!error && !has_https)
        error = add_listener(listeners, ":443", names, "--domain", problem);
    for (size_t i = 0; !error && i < count; i++)
        if (is_flag(&flags[i], "listen-http") ||
            (is_flag(&flags[i], "listen") && is_port_80(flags[i].value)))
            error = add_listener(listeners, flags[i].value, NULL, "--listen-http", problem);
    if (!error && !has_flag(flags, count, "listen") && !has_flag(flags, count, "listen-http"))
        error = add_listener(listeners, ":80", NULL, "--domain", problem);
    return error;
}

int domain_flags_apply(json_t *config, const struct config_flag *flags, size_t count,
                       struct problem *problem)
{
    if (!has_flag(flags, count, "domain"))
        return has_flag(flags, count, "listen-http")
                   ? problem_set(problem, -EINVAL, "--listen-http",
                                 "needs --domain; for plain HTTP, give --listen")
                   : 0;

    for (size_t i = 0; i < count; i++)
        if (is_domain_flag(&flags[i]) && strchr(flags[i].value, ','))
            return problem_set(problem, -EINVAL,
                               is_flag(&flags[i], "domain") ? "--domain" : "--listen-http",
                               "takes one value; repeat the flag for each, with no comma");

    json_auto_t *names = json_array();
    json_auto_t *listeners = json_array();
    for (size_t i = 0; i < count; i++)
        if (is_flag(&flags[i], "domain") &&
            json_array_append_new(names, json_string(flags[i].value)))
            return problem_set(problem, -EINVAL, "--domain", "must be UTF-8 text");

    int error = add_listeners(listeners, names, flags, count, problem);
    if (!error && json_is_object(config) && json_object_set(config, "listeners", listeners))
        return problem_no_memory(problem);
    return error;
}

/* Loads a config file, and lays the command line's flags over it. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "admin/config/domain_flags.h"
#include "admin/config/environment.h"
#include "admin/config/problems.h"
#include "admin/config/slips.h"
#include "admin/config/syntax.h"

struct flag_target {
    const char *flag;
    const char *section; /* NULL for the top; "pools" is the pool named default */
    const char *field;
};

static const struct flag_target targets[] = {
    {"listen", NULL, "listeners"},
    {"workers", NULL, "workers"},
    {"state", NULL, "state_file"},
    {"pid-file", NULL, "pid_file"},
    {"access-log", NULL, "access_log"},
    {"shutdown-delay", "timeouts", "shutdown_delay"},
    {"admin", "admin", "address"},
    {"token-file", "admin", "token_file"},
    {"agree-to-terms", "acme", "agree_to_terms"},
    {"email", "acme", "email"},
    {"acme-directory", "acme", "directory"},
    {"acme-ca-file", "acme", "ca_file"},
    {"acme-folder", "acme", "folder"},
    {"upstream", "pools", "upstreams"},
    {"key", "pools", "key"},
    {"algorithm", "pools", "algorithm"},
    {"vnodes", "pools", "vnodes"},
    {"affinity-cookie", "pools", "affinity_cookie"},
    {"remember", "pools", "remember"},
    {"health", "pools", "health"},
    {"via", "pools", "via"},
};

/* The object at `name`, made if it is absent. NULL if something else is there. */
static json_t *child_of(json_t *parent, const char *name)
{
    json_t *child = json_object_get(parent, name);

    if (!child || json_is_null(child))
        return json_object_set_new(parent, name, json_object()) ? NULL
                                                                : json_object_get(parent, name);
    return json_is_object(child) ? child : NULL;
}

/* The object that holds the target's field, and that field's row in the tables. */
static json_t *locate(json_t *config, const struct flag_target *target,
                      const struct config_field **field)
{
    const struct config_section *section = &config_top_section;
    json_t *object = config;

    if (target->section) {
        const struct config_field *parent = config_field_find(section, target->section);
        json_t *short_form = json_object_get(config, target->section);

        section = parent->section;
        if (json_is_string(short_form) && section->expand)
            json_object_set_new(config, parent->name,
                                section->expand(json_string_value(short_form)));
        object = child_of(config, parent->name);
        if (parent->traits & CONFIG_MAP)
            object = child_of(object, "default");
    }
    *field = config_field_find(section, target->field);
    return object;
}

/* What a flag makes of an object such as `health`. It changes only what its short form names, and
 * the file's other fields stay. NULL when memory is out. */
static json_t *merge_short_form(json_t *flag, json_t *file, const struct config_section *section)
{
    bool is_on;
    bool has_fields =
        json_is_object(file) || (json_is_string(file) && !config_read_truth(file, &is_on));

    if (config_read_truth(flag, &is_on))
        return json_incref(is_on && has_fields ? file : flag);

    json_auto_t *merged = json_is_object(file) ? json_copy(file) : json_object();
    return json_object_update_new(merged, section->expand(json_string_value(flag)))
               ? NULL
               : json_incref(merged);
}

/* A flag cannot be repeated no times, so "--key none" is how the list is left empty. */
static bool means_no_key(const char *text, const struct config_field *field)
{
    static const char *const words[] = {"none", "off", "[]", NULL};

    return field->syntax == &syntax_key_source && config_choice_find(words, span_of(text)) >= 0;
}

/* `former` is the field's value so far, or NULL. With a `folder`, paths are made absolute. */
static int read_flag(json_t **out, const char *text, json_t *former,
                     const struct config_field *field, const char *folder, struct problem *problem)
{
    json_auto_t *given = means_no_key(text, field) ? json_array() : json_string(text);
    json_auto_t *value = NULL;

    if (!given)
        return problem_set(problem, -EINVAL, NULL, "must be UTF-8 text");
    if (field->type == CONFIG_SECTION && !(field->traits & CONFIG_LIST)) {
        value = merge_short_form(given, former, field->section);
        if (!value)
            return problem_no_memory(problem);

        int error = config_normalise_field(out, value, field, problem);
        return error ? problem_set(problem, error, NULL, "%s%s%s", problem->field,
                                   *problem->field ? ": " : "", problem->message)
                     : 0;
    }

    int error = config_normalise_field(&value, given, field, problem);
    if (error)
        return error;
    *out = folder ? config_fill(value, field, folder) : json_incref(value);
    return *out ? 0 : problem_no_memory(problem);
}

static int apply_flag(json_t *config, const struct config_flag *flag, bool is_repeat,
                      const char *folder, struct problem *problem)
{
    const struct flag_target *target = targets;
    const struct config_field *field;
    json_auto_t *value = NULL;

    while (strcmp(target->flag, flag->name))
        if (++target == targets + ARRAY_LENGTH(targets))
            return problem_set(problem, -EINVAL, NULL, "unknown flag");

    json_t *object = locate(config, target, &field);
    if (!object)
        return problem_set(problem, -EINVAL, NULL, "the config has no object to set it in");
    int error = read_flag(&value, flag->value, json_object_get(object, field->name), field, folder,
                          problem);
    if (error == -EINVAL)
        slip_of_flag(problem, flag, field);
    if (error)
        return error;
    if (is_repeat && field->traits & CONFIG_LIST)
        error = json_array_extend(json_object_get(object, field->name), value);
    else
        error = json_object_set(object, field->name, value);
    return error ? problem_no_memory(problem) : 0;
}

static int apply_flags(json_t *config, const struct config_flag *flags, size_t count,
                       const char *folder, struct problem *problem)
{
    for (size_t i = 0; i < count; i++) {
        char field[sizeof(problem->field)];
        size_t first = 0;

        if (is_domain_flag(&flags[i]))
            continue;
        while (strcmp(flags[first].name, flags[i].name))
            first++;

        int error = apply_flag(config, &flags[i], first < i, folder, problem);
        if (error) {
            snprintf(field, sizeof(field), "--%s", flags[i].name);
            return problem_set(problem, error, field, "%s", problem->message);
        }
    }
    return domain_flags_apply(config, flags, count, problem);
}

int config_load(json_t **out, const char *config_path, const struct config_flag *flags,
                size_t flag_count, struct problem *problem)
{
    json_auto_t *config = NULL;
    json_auto_t *sources = json_object();
    int error = config_path
                    ? config_read_file(&config, config_path, problem)
                    : config_read_text(&config, SPAN("{\"pools\": {\"default\": {}}}"), problem);

    if (!error)
        error = config_expand(config, sources, problem);
    if (error)
        return error;

    /* A flag's path starts at the working folder, even where the file's paths do not. */
    char *folder = config_path ? config_folder_of(NULL) : NULL;
    error = apply_flags(config, flags, flag_count, folder, problem);
    free(folder);
    if (error)
        return error;
    if (!config_path && !json_object_get(config, "listeners"))
        return problem_set(problem, -EINVAL, "--listen",
                           "is required when there is no --config or --domain");
    error = config_normalise(out, config, problem);
    if (error)
        config_name_variables(sources, problem);
    return error;
}

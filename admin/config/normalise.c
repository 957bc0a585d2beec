/* Walks a config along the tables of fields, and builds its normal form. The depth of the recursion
 * is that of the tables, whatever the config holds. */
#include <errno.h>

#include "admin/config/problems.h"
#include "admin/config/slips.h"
#include "admin/config/syntax.h"

const struct config_field *config_field_find(const struct config_section *section, const char *name)
{
    for (size_t i = 0; i < section->field_count; i++)
        if (!strcmp(section->fields[i].name, name))
            return &section->fields[i];
    return NULL;
}

static int refuse_unknown_fields(const json_t *given, const struct config_section *section,
                                 struct problem *problem)
{
    const char *name;
    json_t *value;

    json_object_foreach ((json_t *)given, name, value)
        if (!config_field_find(section, name))
            return problem_unknown_field(problem, section, name);
    return 0;
}

/* `given` is NULL when the field is absent. */
static int add_field(json_t *object, const json_t *given, const struct config_field *field,
                     struct problem *problem)
{
    json_t *value = NULL;
    int error = 0;

    if (given && (!json_is_null(given) || field->traits & CONFIG_OPTIONAL))
        error = config_normalise_field(&value, given, field, problem);
    else if (field->traits & CONFIG_REQUIRED)
        error = problem_set(problem, -EINVAL, NULL, "is required");
    else if (field->traits & CONFIG_EXPLICIT)
        value = config_field_default(field);
    else
        return 0;
    if (error)
        return problem_in_field(problem, error, field->name);
    return json_object_set_new(object, field->name, value) ? problem_no_memory(problem) : 0;
}

static int normalise_section(json_t **out, const json_t *given,
                             const struct config_section *section, struct problem *problem)
{
    json_auto_t *object = json_object();
    json_auto_t *expanded = NULL;

    if (json_is_string(given) && section->expand) {
        expanded = section->expand(json_string_value(given));
        given = expanded;
    }
    if (!object || !given)
        return problem_no_memory(problem);
    if (!json_is_object(given))
        return problem_bad_value(problem, given, "an object in braces");

    int error = refuse_unknown_fields(given, section, problem);
    for (size_t i = 0; !error && i < section->field_count; i++) {
        const struct config_field *field = &section->fields[i];

        error = add_field(object, json_object_get(given, field->name), field, problem);
    }
    if (!error && section->finish)
        error = section->finish(object, problem);
    if (!error)
        *out = json_incref(object);
    return error;
}

static int normalise_item(json_t **out, const json_t *given, const struct config_field *field,
                          struct problem *problem)
{
    int error = field->type == CONFIG_SECTION
                    ? normalise_section(out, given, field->section, problem)
                    : config_normalise_scalar(out, given, field, problem);

    if (error == -EINVAL)
        slip_of_value(problem, given, field);
    return !error && !*out ? problem_no_memory(problem) : error;
}

static int check_count(size_t count, const struct config_field *field, struct problem *problem)
{
    if (!count && (field->traits & CONFIG_REQUIRED || field->min_items))
        return problem_set(problem, -EINVAL, NULL, "must not be empty");
    if (count > field->max_items)
        return problem_set(problem, -EINVAL, NULL, "has %zu entries; the most is %zu", count,
                           field->max_items);
    return 0;
}

static int normalise_list(json_t **out, const json_t *given, const struct config_field *field,
                          struct problem *problem)
{
    json_auto_t *list = json_array();
    bool is_list = json_is_array(given);
    size_t count = is_list ? json_array_size(given) : 1;
    int error = check_count(count, field, problem);

    if (error)
        return error;
    if (!list)
        return problem_no_memory(problem);
    for (size_t i = 0; i < count; i++) {
        json_t *item = NULL;

        error = normalise_item(&item, is_list ? json_array_get(given, i) : given, field, problem);
        if (error)
            return is_list ? problem_in_item(problem, error, i) : error;
        if (json_array_append_new(list, item))
            return problem_no_memory(problem);
    }
    *out = json_incref(count == 1 && field->traits & CONFIG_BARE ? json_array_get(list, 0) : list);
    return 0;
}

static int normalise_map(json_t **out, const json_t *given, const struct config_field *field,
                         struct problem *problem)
{
    json_auto_t *map = json_object();
    const char *name;
    json_t *value;

    if (!json_is_object(given)) {
        problem_bad_value(problem, given, "an object with a name for each entry");
        slip_of_value(problem, given, field);
        return -EINVAL;
    }
    int error =
        map ? check_count(json_object_size(given), field, problem) : problem_no_memory(problem);
    if (error)
        return error;
    json_object_foreach ((json_t *)given, name, value) {
        json_t *item = NULL;

        error = (field->check_name ? field->check_name : syntax_check_name)(name, problem);
        if (!error)
            error = field->entry ? config_normalise_field(&item, value, field->entry, problem)
                                 : normalise_item(&item, value, field, problem);
        if (error)
            return problem_in_field(problem, error, name);
        if (json_object_set_new(map, name, item))
            return problem_no_memory(problem);
    }
    *out = json_incref(map);
    return 0;
}

int config_normalise_field(json_t **out, const json_t *given, const struct config_field *field,
                           struct problem *problem)
{
    bool truth, is_truth = config_read_truth(given, &truth);

    if (field->traits & CONFIG_LITERAL && json_is_string(given))
        is_truth = false;
    if (field->traits & CONFIG_OPTIONAL && (json_is_null(given) || (is_truth && !truth))) {
        *out = json_false();
        return 0;
    }
    if (field->when_true && is_truth && truth) {
        *out = json_loads(field->when_true, JSON_DECODE_ANY, NULL);
        return *out ? 0 : problem_no_memory(problem);
    }
    if (field->traits & CONFIG_LIST)
        return normalise_list(out, given, field, problem);
    if (field->traits & CONFIG_MAP)
        return normalise_map(out, given, field, problem);
    return normalise_item(out, given, field, problem);
}

int config_normalise(json_t **out, const json_t *given, struct problem *problem)
{
    return normalise_section(out, given, &config_top_section, problem);
}

int config_normalise_pool(json_t **out, const json_t *given, struct problem *problem)
{
    return normalise_section(out, given, &config_pool_section, problem);
}

int config_normalise_upstream(json_t **out, const json_t *given, struct problem *problem)
{
    static const struct config_field field = {.type = CONFIG_SECTION,
                                              .section = &config_upstream_section};

    return normalise_item(out, given, &field, problem);
}

int config_normalise_routes(json_t **out, const json_t *given, struct problem *problem)
{
    int error = config_normalise_field(out, given, config_field_find(&config_top_section, "routes"),
                                       problem);

    return error ? problem_in_field(problem, error, "routes") : 0;
}

int config_check(json_t *config, struct problem *problem)
{
    return config_top_section.finish(config, problem);
}

int config_check_name(const char *name, struct problem *problem)
{
    return syntax_check_name(name, problem);
}

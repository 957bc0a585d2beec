/* A finding whose text changes is still the same one, and is not logged again. */
#include "admin/advice/board.h"

#include "admin/base/json.h"
#include "lb/base/log.h"

static const char *text_of(const json_t *finding, const char *field)
{
    return json_string_value(json_object_get(finding, field));
}

static bool is_ignored(const json_t *finding, const struct control *control)
{
    const char *pool = text_of(finding, "pool");
    const json_t *codes =
        pool ? json_object_get(control_pool_config(control, pool), "ignore_advice") : NULL;

    for (size_t i = 0; i < json_array_size(codes); i++)
        if (json_equal(json_array_get(codes, i), json_object_get(finding, "code")))
            return true;
    return false;
}

static void announce(const json_t *finding)
{
    const char *pool = text_of(finding, "pool");

    log_warning("advice %s%s%s: %s Fix: %s", text_of(finding, "code"), pool ? ", pool " : "",
                pool ? pool : "", text_of(finding, "message"), text_of(finding, "fix"));
}

void board_post(json_t **held, json_t *fresh, const struct control *control)
{
    const char *about;
    json_t *finding;
    void *next;

    if (!fresh)
        return;
    json_object_foreach_safe (fresh, next, about, finding) {
        if (is_ignored(finding, control))
            json_object_del(fresh, about);
        else if (!json_object_get(*held, about))
            announce(finding);
    }
    json_decref(*held);
    *held = json_object_size(fresh) ? json_incref(fresh) : NULL;
    json_decref(fresh);
}

bool board_has(json_t *held, enum advice_code code)
{
    const char *about;
    json_t *finding;

    json_object_foreach (held, about, finding)
        if (strcmp(text_of(finding, "code"), advice_codes[code]) == 0)
            return true;
    return false;
}

void board_list(json_t **list, json_t *held)
{
    const char *about;
    json_t *finding;

    json_object_foreach (held, about, finding)
        json_list_add(list, json_incref(finding));
}

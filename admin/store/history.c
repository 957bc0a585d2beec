/* Two copies grow apart when a store loses its data, is seeded from an older copy, and takes
 * changes before the newest copy arrives. The changes of both were acknowledged, so both are kept.
 */
#include "admin/store/history.h"

#include <inttypes.h>

#include "admin/store/merge.h"
#include "admin/store/record.h"
#include "lb/base/clock.h"
#include "lb/base/seed.h"

#define ITEMS_MAX 32 /* a change that touches more counts as touching everything */

static json_t *history_of(const json_t *record)
{
    return json_object_get(record, "history");
}

static json_t *last_of(const json_t *history)
{
    return json_array_get(history, json_array_size(history) - 1);
}

static json_int_t time_of(const json_t *change)
{
    return json_integer_value(json_object_get(change, "at"));
}

static bool has_change(const json_t *history, const json_t *change)
{
    for (size_t i = json_array_size(history); i-- > 0;)
        if (json_equal(json_object_get(json_array_get(history, i), "id"),
                       json_object_get(change, "id")))
            return true;
    return false;
}

bool history_includes(const json_t *record, const json_t *other)
{
    return has_change(history_of(record), last_of(history_of(other)));
}

/* Lists the keys, but for "upstreams" if `are_fields`, whose values differ in the two objects. */
static json_t *differences(json_t *before, json_t *after, bool are_fields)
{
    json_auto_t *keys = json_array();
    const char *key;
    json_t *value;

    json_object_foreach (after, key, value)
        if (!(are_fields && strcmp(key, "upstreams") == 0) &&
            !values_equal(json_object_get(before, key), value) &&
            json_array_append_new(keys, json_string(key)))
            return NULL;
    json_object_foreach (before, key, value)
        if (!json_object_get(after, key) && json_array_append_new(keys, json_string(key)))
            return NULL;
    return json_incref(keys);
}

static bool note_items(json_t *change, json_t *before, json_t *after)
{
    if (values_equal(before, after))
        return json_object_set_new(change, "fields", json_array()) == 0;
    if (!json_is_object(before) || !json_is_object(after))
        return true;

    json_auto_t *were = upstreams_by_name(json_object_get(before, "upstreams"));
    json_auto_t *are = upstreams_by_name(json_object_get(after, "upstreams"));
    json_auto_t *upstreams = were && are ? differences(were, are, false) : NULL;
    json_auto_t *fields = differences(before, after, true);
    size_t count = json_array_size(fields) + json_array_size(upstreams);

    if (!fields || !upstreams)
        return false;
    return count > ITEMS_MAX ||
           ((!json_array_size(fields) || !json_object_set(change, "fields", fields)) &&
            (!json_array_size(upstreams) || !json_object_set(change, "upstreams", upstreams)));
}

static json_t *change_new(const json_t *previous)
{
    json_int_t at = (json_int_t)clock_ms(CLOCK_REALTIME);

    if (at <= time_of(previous) && time_of(previous) < INT64_MAX)
        at = time_of(previous) + 1;
    return json_pack("{so sI}", "id", json_sprintf("%016" PRIx64, seed_new()), "at", at);
}

json_t *history_after(const json_t *record, json_t *config)
{
    json_auto_t *history = history_of(record) ? json_copy(history_of(record)) : json_array();
    json_auto_t *change = change_new(last_of(history));

    if (!change || !note_items(change, record_config(record), config) ||
        json_array_append(history, change))
        return NULL;
    while (json_array_size(history) > HISTORY_MAX)
        json_array_remove(history, 0);
    return json_incref(history);
}

/* Whether `record` lacks the change. One from before its history begins is taken to be in it. */
static bool is_news_to(const json_t *record, const json_t *change)
{
    const json_t *history = history_of(record);
    size_t count = json_array_size(history);
    bool is_whole = count < HISTORY_MAX && record_generation(record) <= count + 1;

    return !has_change(history, change) &&
           (is_whole || (count && time_of(change) > time_of(json_array_get(history, 0))));
}

static bool has_news_for(const json_t *record, const json_t *other)
{
    return last_of(history_of(record)) && is_news_to(other, last_of(history_of(record)));
}

/* Gives `to` the values that `from` has for `keys`. */
static bool take_values(json_t *to, const json_t *from, const json_t *keys)
{
    const json_t *key;
    size_t i;

    json_array_foreach (keys, i, key) {
        const char *text = json_is_string(key) ? json_string_value(key) : "";
        json_t *value = json_object_get(from, text);

        if (!value)
            json_object_del(to, text);
        else if (json_object_set(to, text, value))
            return false;
    }
    return true;
}

/* Makes a change again on *config, which is NULL for a deleted pool, with the values of `source`.
 */
static bool replay(json_t **config, const json_t *change, json_t *source)
{
    json_t *fields = json_object_get(change, "fields");
    json_t *names = json_object_get(change, "upstreams"), *upstream;
    const char *name;

    if (!fields && !names) {
        json_decref(*config);
        *config = json_incref(source);
        return true;
    }
    if (!json_is_object(*config) || !json_is_object(source))
        return true;

    json_auto_t *to = upstreams_by_name(json_object_get(*config, "upstreams"));
    json_auto_t *from = upstreams_by_name(json_object_get(source, "upstreams"));
    json_auto_t *list = json_array(), *former = *config;

    *config = json_copy(former);
    if (!to || !from || !take_values(*config, source, fields) || !take_values(to, from, names))
        return false;
    json_object_foreach (to, name, upstream)
        if (json_array_append(list, upstream))
            return false;
    return json_object_set(*config, "upstreams", list) == 0;
}

/* Goes through both histories in order of time, from the config of `base`. Fills `history`. */
static bool interleave(json_t **config, json_t *history, const json_t *base, const json_t *other)
{
    bool has_parted = false;

    for (size_t i = 0, k = 0;;) {
        json_t *ours = json_array_get(history_of(base), i);
        json_t *theirs = json_array_get(history_of(other), k);
        bool is_theirs = theirs && (!ours || time_of(theirs) <= time_of(ours));
        json_t *change = is_theirs ? theirs : ours;

        if (!change)
            return true;
        i += !is_theirs;
        k += is_theirs;
        if (is_theirs && !is_news_to(base, change))
            continue;
        has_parted |= is_theirs;
        if (json_array_append(history, change) ||
            (has_parted && !replay(config, change, record_config(is_theirs ? other : base))))
            return false;
    }
}

/* Takes `joined`, and gives it what the other copy knows beside its changes. */
static json_t *with_aids_of(json_t *joined, const json_t *other)
{
    json_auto_t *edits = json_copy(json_object_get(other, "edits"));

    if (edits) {
        json_object_update(edits, json_object_get(joined, "edits"));
        joined = record_with(joined, "edits", edits);
    }
    if (values_equal(record_config(joined), record_config(other)))
        joined = record_with(joined, "superseded", json_object_get(other, "superseded"));
    return record_is(other, "api") ? record_with(joined, "api", json_true()) : joined;
}

/* Where the changes of the two make no valid pool together, those of `base` stand. */
static json_t *join(const char *name, json_t *base, const json_t *other)
{
    json_auto_t *config = json_incref(record_config(base)), *history = json_array();
    json_auto_t *normal = NULL;
    struct problem problem;

    if (!interleave(&config, history, base, other))
        return NULL;

    json_auto_t *joined = record_with(json_incref(base), "history", history);
    json_auto_t *trial = record_with(json_incref(base), "config", config);
    if (!joined || !trial || record_normalise(&normal, name, trial, &problem) == -ENOMEM)
        return NULL;
    joined = record_with(joined, "config", record_config(normal ? normal : base));
    joined = with_aids_of(joined, other);
    return joined ? record_next(joined, name, record_config(joined), true) : NULL;
}

json_t *history_reconcile(const char *name, json_t *own, json_t *stored)
{
    uint64_t ours = record_generation(own), theirs = record_generation(stored);
    bool is_ahead = ours > theirs ||
                    (ours == theirs && has_news_for(own, stored) && !has_news_for(stored, own));
    json_t *base = is_ahead ? own : stored, *other = is_ahead ? stored : own;

    if (has_news_for(other, base))
        return join(name, base, other);

    /* One generation must never stand for two configs. */
    if (is_ahead && ours == theirs)
        return record_next(own, name, record_config(own), true);

    /* Version 0.1.0 writes a pool without its applied edits, which a rollout would then repeat. */
    if (!json_object_get(base, "edits"))
        return record_with(json_incref(base), "edits", json_object_get(other, "edits"));
    return json_incref(base);
}

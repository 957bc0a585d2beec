/* GET and POST /lookup: what a request with a given key, or from a given address, would get now.
 * The answer comes from the function that the workers use. */
#include <stdio.h>

#include "admin/base/json.h"
#include "admin/handlers/foresight.h"
#include "admin/handlers/handlers.h"
#include "admin/map/map.h"
#include "lb/sticky/choose.h"

#define LOOKUP_KEYS_MAX 100000
#define FIELD_MAX 32

/* Fails only for an address that is not one. */
static bool identify(struct request_key *out, const struct pool *pool, struct span text, bool is_ip)
{
    struct ip ip;

    if (!is_ip)
        request_key_of_text(out, pool, text);
    else if (ip_parse(&ip, text))
        request_key_of_ip(out, pool, &ip);
    else
        return false;
    return true;
}

static json_t *chosen_json(const struct choice *choice)
{
    return choice->member ? json_string(choice->member->settings->name) : json_null();
}

static json_t *preference_json(const struct pool *pool, uint64_t position)
{
    json_t *names = json_array();
    struct preference walk;

    for (enum tier tier = TIER_MAIN; tier < TIER_COUNT && pool_placement(pool, tier); tier++) {
        preference_init(&walk, pool_placement(pool, tier), position);
        for (uint32_t member; names && (member = preference_next(&walk)) != MEMBER_NONE;)
            json_list_add(&names, member_name_json(pool, member));
    }
    return names;
}

static bool pins_by_cookie(const struct pool_settings *settings)
{
    for (uint32_t i = 0; i < settings->key_count; i++)
        if (settings->companion_cookie && settings->key[i].kind == KEY_COOKIE)
            return true;
    return settings->affinity_cookie.name != NULL;
}

/* Pins live in browsers, so a key alone does not show where its session is. */
static const char *note_on_pins(const struct pool *pool)
{
    if (!pins_by_cookie(pool->settings))
        return NULL;
    return "This pool pins sessions with a cookie, and a pin outranks this answer. To find a live "
           "session, give its cookies to POST /v1/explain or ringlb ctl explain.";
}

static json_t *lookup_json(const struct pool *pool, const struct request_key *request_key,
                           struct choice choice)
{
    uint64_t position = request_key->position;

    return json_pack("{so so so ss? so ss so ss*}", "key", key_json(request_key->text), "position",
                     position_json(position), "upstream", chosen_json(&choice), "address",
                     choice.member ? choice.member->settings->address : NULL, "owner",
                     member_name_json(pool, placement_owner(pool->placement, position)), "reason",
                     choice.member ? choice_reason_name(choice.reason) : "no_upstream",
                     "preference", preference_json(pool, position), "note", note_on_pins(pool));
}

/* It may have been deleted while Redis was asked. */
static const struct pool *pool_or_reply(struct api_request *request)
{
    const struct pool *pool = api_pool(request);

    if (!pool)
        api_reply_problem(request, 404, NULL, "there is no pool \"%s\"", api_pool_name(request));
    return pool;
}

static json_t *describe_key(struct api_request *request, struct foresight *foresight,
                            bool *has_replied)
{
    const struct pool *pool = pool_or_reply(request);
    struct span key, ip;
    bool has_key = api_query(request, "key", &key), has_ip = api_query(request, "ip", &ip);
    struct request_key request_key;

    *has_replied = true;
    if (!pool)
        return NULL;
    if (has_key == has_ip) {
        api_reply_problem(request, 422, "key", "give either ?key=KEY or ?ip=ADDRESS");
    } else if (has_key && !key.len) {
        api_reply_problem(request, 422, "key",
                          "the key is empty; requests without a key are spread by weight");
    } else if (!identify(&request_key, pool, has_ip ? ip : key, has_ip)) {
        api_reply_problem(request, 422, "ip", "expected an IPv4 or IPv6 address, with no port");
    } else {
        *has_replied = false;
        return lookup_json(pool, &request_key,
                           foresight_peek(foresight, pool, &request_key, api_now_ms(request)));
    }
    return NULL;
}

static void handle_lookup(struct api_request *request)
{
    foresight_reply(request, describe_key);
}

static json_t *describe_list(struct api_request *request, struct foresight *foresight,
                             bool *has_replied)
{
    const struct pool *pool = pool_or_reply(request);

    *has_replied = !pool;
    if (!pool)
        return NULL;

    bool is_ip = json_object_get(api_body(request), "ips") != NULL;
    const char *name = is_ip ? "ips" : "keys";
    const json_t *list = json_object_get(api_body(request), name);
    json_t *upstreams = json_array();

    for (size_t i = 0; upstreams && i < json_array_size(list); i++) {
        const json_t *item = json_array_get(list, i);
        struct span text = {json_string_value(item), json_string_length(item)};
        struct request_key request_key;
        char field[FIELD_MAX];

        if (!text.ptr || !identify(&request_key, pool, text, is_ip)) {
            snprintf(field, sizeof(field), "%s[%zu]", name, i);
            json_decref(upstreams);
            api_reply_problem(request, 422, field, "expected %s",
                              is_ip ? "an IPv4 or IPv6 address in quotes" : "a string");
            *has_replied = true;
            return NULL;
        }

        /* Requests with an empty key are spread by weight, so no one upstream is theirs. */
        struct choice choice = foresight_peek(foresight, pool, &request_key, api_now_ms(request));
        json_list_add(&upstreams, request_key.source ? chosen_json(&choice) : json_null());
    }
    return json_pack("{so ss*}", "upstreams", upstreams, "note", note_on_pins(pool));
}

static void handle_bulk_lookup(struct api_request *request)
{
    json_t *body = api_body(request), *list = NULL;
    const char *name = "keys";

    json_object_foreach (body, name, list) {
        if (strcmp(name, "keys") != 0 && strcmp(name, "ips") != 0) {
            api_reply_problem(request, 422, name, "unknown field; expected \"keys\" or \"ips\"");
            return;
        }
    }
    name = json_object_get(body, "ips") ? "ips" : "keys";
    list = json_object_get(body, name);
    if (json_object_size(body) != 1 || !json_is_array(list))
        api_reply_problem(request, 422, name, "give one list, either \"keys\" or \"ips\"");
    else if (json_array_size(list) > LOOKUP_KEYS_MAX)
        api_reply_problem(request, 422, name, "the list has %zu entries, and the most is %d",
                          json_array_size(list), LOOKUP_KEYS_MAX);
    else
        foresight_reply(request, describe_list);
}

const struct api_route lookup_routes[] = {
    {"GET", "/v1/pools/{pool}/lookup", handle_lookup, 0},
    {"POST", "/v1/pools/{pool}/lookup", handle_bulk_lookup, API_BODY},
    {0},
};

/* What has happened lately: GET /v1/events, and a pool's GET /traffic. */
#include "lb/pool/recent.h"

#include "admin/acme/times.h"
#include "admin/base/json.h"
#include "admin/handlers/handlers.h"
#include "admin/handlers/views.h"
#include "lb/base/events.h"
#include "lb/sticky/choose.h"

#define EVENTS_MAX ((uint64_t)EVENT_KIND_COUNT * EVENTS_KEPT)

struct listing {
    json_t *events;
    bool has_pool;
    struct span pool;
    uint64_t limit;
};

static void list_event(const struct event *event, void *context)
{
    static const char *const kinds[] = {[EVENT_HEALTH] = "health", [EVENT_CONFIG] = "config"};
    struct listing *listing = context;
    char time[TIME_TEXT_MAX];

    if (json_array_size(listing->events) == listing->limit ||
        (listing->has_pool && event->pool && !span_equal(listing->pool, span_of(event->pool))))
        return;
    json_list_add(&listing->events,
                  json_pack("{sI ss ss ss ss? so}", "id", (json_int_t)event->id, "time",
                            time_format(event->time_ms, time), "kind", kinds[event->kind], "level",
                            event->level, "pool", event->pool, "message",
                            key_json(span_of(event->message))));
}

/* The pool need not exist: its events outlast it. */
static void show_events(struct api_request *request)
{
    struct listing listing = {.limit = EVENTS_MAX};

    if (!api_query_number(request, "limit", 1, EVENTS_MAX, &listing.limit))
        return;
    listing.has_pool = api_query(request, "pool", &listing.pool);
    listing.events = json_array();
    events_visit(list_event, &listing);
    api_reply_json(request, 200, json_pack("{so}", "events", listing.events));
}

static json_t *reasons_json(const struct pool_recent *recent)
{
    json_auto_t *reasons = json_object();

    for (enum choice_reason reason = 0; reason < CHOICE_REASONS; reason++)
        if (json_object_set_new(reasons, choice_reason_name(reason),
                                json_integer((json_int_t)recent->reasons[reason])) < 0)
            return NULL;
    return json_incref(reasons);
}

static void show_traffic(struct api_request *request)
{
    const struct pool *pool = api_pool(request);
    struct pool_recent recent = recent_of_pool(pool->record);
    struct upstream_recent all = {.requests = recent.unserved, .errors = recent.unserved};

    for (uint32_t i = 0; i < pool->member_count; i++) {
        struct upstream_recent one = recent_of_upstream(pool->members[i].upstream);

        all.requests += one.requests;
        all.errors += one.errors;
        all.timed += one.timed;
        all.latency_sum_us += one.latency_sum_us;
    }
    api_reply_json(
        request, 200,
        view_join(view_recent(&all), json_pack("{sI so}", "unserved", (json_int_t)recent.unserved,
                                               "reasons", reasons_json(&recent))));
}

const struct api_route recent_routes[] = {
    {"GET", "/v1/events", show_events, 0},
    {"GET", "/v1/pools/{pool}/traffic", show_traffic, 0},
    {0},
};

/* Keys, cookies and pins. The input's first line is a request's target; its other lines are the
 * fields of both that request and the answer to it. Whatever they hold, ringlb adds valid fields.
 */
#include "tests/fuzz/fuzz.h"

#include <stdlib.h>

#include "admin/config/config.h"
#include "lb/advice/observation.h"
#include "lb/snapshot/snapshot.h"
#include "lb/sticky/answer.h"
#include "lb/sticky/choose.h"
#include "lb/sticky/key.h"

#define POOL                                                                                       \
    "\"key\": [\"cookie:sid\", \"header:X-Key\", \"query:key\", \"path\"], \"remember\": \"1m\","  \
    "\"vnodes\": 4, \"upstreams\": [\"a=127.0.0.1:1\", \"b=127.0.0.1:2\"]"

static const struct snapshot *the_snapshot(void)
{
    static struct snapshot *snapshot;
    struct span text = SPAN("{\"listeners\": [{\"address\": \":0\"}], \"pools\": {"
                            "\"default\": {" POOL "},"
                            "\"x\": {" POOL ", \"affinity_cookie\": true},"
                            "\"y\": {" POOL ", \"affinity_cookie\": {\"max_age\": \"1s\"}}}}");

    if (!snapshot) {
        struct settings *settings;
        struct site *site;
        struct pool *pools[3];
        struct problem problem;
        json_t *given, *normal, *pool;
        const char *name;
        uint32_t count = 0;

        assert(config_read_text(&given, text, &problem) == 0);
        assert(config_normalise(&normal, given, &problem) == 0);
        assert(config_settings_new(&settings, normal, NULL, &problem) == 0);
        assert(site_new(&site, settings) == 0);
        json_object_foreach (json_object_get(normal, "pools"), name, pool) {
            struct pool_config config = {name, pool, &settings->limits, NULL};
            struct pool_settings *own;

            assert(config_pool_settings_new(&own, &config, &problem) == 0);
            assert(pool_new(&pools[count++], own, NULL, 1, &problem) == 0);
        }
        assert(snapshot_new(&snapshot, site, pools, count) == 0);
        snapshot_activate(snapshot, NULL, 1);
        json_decref(given);
        json_decref(normal);
    }
    return snapshot;
}

static void pass_through(const struct pool *pool, struct span target, struct span lines)
{
    struct fuzz_head request = fuzz_head_of(lines), response = fuzz_head_of(lines);
    const struct own_cookies *own = &the_snapshot()->own_cookies;
    struct request_key request_key;

    request.head->method = SPAN("GET");
    request.head->target = exact_copy(target);
    response.head->status = 200;
    request_key_read(&request_key, pool, request.head, &(struct ip){.family = AF_INET});
    assert(request_key.source && request_key.text.len);
    assert(tiers_restore_cookies(own, request.head) == 0);
    assert(fields_are_valid(request.head));

    struct choice choice = {.member = &pool->members[lines.len % pool->member_count]};
    assert(session_note_answer(&(struct answer){pool, &request_key, &choice, request.head,
                                                response.head, &(struct ip){0}, 1, 1000, 1, own,
                                                NULL, NULL}) == 0);
    assert(fields_are_valid(response.head));
    observation_make(&(struct observation){0},
                     &(struct observed_exchange){pool, &request_key, request.head, response.head,
                                                 NULL, &the_snapshot()->settings->trust,
                                                 &(struct ip){0}, &(struct ip){0}, false});

    free((char *)request.head->target.ptr);
    fuzz_head_free(&request);
    fuzz_head_free(&response);
}

void fuzz_one(struct span lines)
{
    struct span target = span_cut(&lines, '\n');
    const struct snapshot *snapshot = the_snapshot();

    if (span_starts_with(target, SPAN("/")) && is_target_text(target))
        for (uint32_t i = 0; i < snapshot->pool_count; i++)
            pass_through(snapshot->pools[i], target, lines);
}

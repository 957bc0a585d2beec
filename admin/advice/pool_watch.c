/* It holds the snapshot that the workers have been sampling under, and reads all that they have
 * before it takes up the next. So evidence from before a fix is never held against the fix. */
#include "admin/advice/pool_watch.h"

#include <errno.h>
#include <stdlib.h>

#include "admin/advice/board.h"
#include "admin/advice/rules.h"
#include "lb/advice/sampler.h"

#define BUCKETS 2048
#define JUDGED_MAX 256 /* pools in one update */
#define REPORTS_MAX 16 /* of hot keys, likewise */
#define LISTED_MAX 500 /* pieces of advice, after which further pools are left out */
#define FORGOTTEN_MS (24 * 3600 * UINT64_C(1000))

struct watched {
    struct list link, news_link;
    struct watched *next;    /* in its bucket */
    const struct pool *pool; /* of the held snapshot */
    uint64_t digest, sampled_ms;
    json_t *findings; /* NULL if there are none */
    struct evidence evidence;
};

struct pool_watch {
    struct observer observer;
    struct control *control;
    struct snapshot *snapshot; /* one reference */
    struct list all, with_news;
    struct watched *buckets[BUCKETS];
};

static uint64_t now_of(const struct pool_watch *watch)
{
    return uv_now(control_loop(watch->control));
}

static struct watched **place_of(struct pool_watch *watch, uint64_t hash)
{
    struct watched **place = &watch->buckets[hash % BUCKETS];

    while (*place && (*place)->pool->name_hash != hash)
        place = &(*place)->next;
    return place;
}

static void note_news(struct pool_watch *watch, struct watched *one)
{
    if (list_is_empty(&one->news_link))
        list_append(&watch->with_news, &one->news_link);
}

static void forget(struct pool_watch *watch, struct watched *one)
{
    *place_of(watch, one->pool->name_hash) = one->next;
    list_remove(&one->link);
    list_remove(&one->news_link);
    json_decref(one->findings);
    free(one);
}

/* NULL if memory is out, or the worker had another snapshot. */
static struct watched *admit(struct pool_watch *watch, const struct observation *seen)
{
    const struct snapshot *snapshot = watch->snapshot;

    if (seen->pool_index >= snapshot->pool_count ||
        snapshot->pools[seen->pool_index]->name_hash != seen->pool_hash)
        return NULL;
    struct watched *one = calloc(1, sizeof(*one));
    if (!one)
        return NULL;
    one->pool = snapshot->pools[seen->pool_index];
    one->digest = rules_digest(one->pool->settings);
    list_init(&one->news_link);
    list_append(&watch->all, &one->link);
    return one;
}

static void gather(struct pool_watch *watch)
{
    struct balancer *balancer = control_balancer(watch->control);
    size_t count = balancer_worker_count(balancer);
    struct sampler *samplers[WORKERS_MAX];
    struct observation seen;

    for (unsigned worker = 0; worker < count; worker++)
        samplers[worker] = balancer_sampler(balancer, worker);
    for (size_t i = 0; i < count * SAMPLER_ROOM && samplers_read(samplers, count, &seen); i++) {
        struct watched **place = place_of(watch, seen.pool_hash);

        if (!*place && !(*place = admit(watch, &seen)))
            continue;
        (*place)->sampled_ms = now_of(watch);
        evidence_add(&(*place)->evidence, &seen, now_of(watch));
        note_news(watch, *place);
    }
}

/* Returns whether it took a report of hot keys. */
static bool judge(struct pool_watch *watch, struct watched *one)
{
    struct pool_case pool = {.settings = one->pool->settings,
                             .evidence = &one->evidence,
                             .had_hot_key = board_has(one->findings, ADVICE_HOT_KEY),
                             .now_ms = now_of(watch)};
    struct hot_keys keys = {0};
    json_t *fresh = json_object();

    if (rules_need_hot_keys(&pool) && hot_keys_report(one->pool, pool.now_ms, &keys) == 0)
        pool.keys = &keys;
    rules_judge(fresh, &pool);
    board_post(&one->findings, fresh, watch->control);
    free(keys.keys);
    return pool.keys != NULL;
}

void pool_watch_update(struct pool_watch *watch)
{
    unsigned judged = 0, reports = 0;

    gather(watch);
    list_for_each (link, &watch->with_news) {
        if (judged++ == JUDGED_MAX || reports == REPORTS_MAX)
            break;
        list_remove(link);
        reports += judge(watch, container_of(link, struct watched, news_link));
    }
}

void pool_watch_sweep(struct pool_watch *watch)
{
    list_for_each (link, &watch->all) {
        struct watched *one = container_of(link, struct watched, link);

        if (one->findings)
            note_news(watch, one);
        else if (now_of(watch) - one->sampled_ms >= FORGOTTEN_MS)
            forget(watch, one);
    }
}

void pool_watch_list(const struct pool_watch *watch, json_t **list)
{
    list_for_each (link, &watch->all)
        if (json_array_size(*list) < LISTED_MAX)
            board_list(list, container_of(link, struct watched, link)->findings);
}

static bool is_same_trust(const struct trust_settings *a, const struct trust_settings *b)
{
    return a->proxy_count == b->proxy_count && span_equal(a->header, b->header) &&
           (a->proxy_count == 0 || a == b ||
            memcmp(a->proxies, b->proxies, a->proxy_count * sizeof(*a->proxies)) == 0);
}

static void follow(struct pool_watch *watch, struct watched *one, const struct pool *pool,
                   bool has_same_trust)
{
    if (pool == one->pool && has_same_trust)
        return;
    uint64_t digest = rules_digest(pool->settings);
    if (digest != one->digest || !has_same_trust)
        one->evidence = (struct evidence){0};
    one->pool = pool;
    one->digest = digest;
    note_news(watch, one);
}

static void on_published(struct observer *observer, struct snapshot *snapshot)
{
    struct pool_watch *watch = container_of(observer, struct pool_watch, observer);
    struct snapshot *former = watch->snapshot;
    bool has_same_trust = is_same_trust(&former->settings->trust, &snapshot->settings->trust);

    gather(watch);
    list_for_each (link, &watch->all) {
        struct watched *one = container_of(link, struct watched, link);
        const struct pool *pool = snapshot_namesake(snapshot, one->pool);

        if (pool)
            follow(watch, one, pool, has_same_trust);
        else
            forget(watch, one);
    }
    watch->snapshot = snapshot_ref(snapshot);
    snapshot_unref(former);
}

int pool_watch_new(struct pool_watch **out, struct control *control)
{
    struct pool_watch *watch = calloc(1, sizeof(*watch));

    if (!watch)
        return -ENOMEM;
    watch->observer.published = on_published;
    watch->control = control;
    watch->snapshot = snapshot_ref(control_snapshot(control));
    list_init(&watch->all);
    list_init(&watch->with_news);
    control_observe(control, &watch->observer);
    *out = watch;
    return 0;
}

void pool_watch_free(struct pool_watch *watch)
{
    if (!watch)
        return;
    control_unobserve(&watch->observer);
    list_for_each (link, &watch->all)
        forget(watch, container_of(link, struct watched, link));
    snapshot_unref(watch->snapshot);
    free(watch);
}

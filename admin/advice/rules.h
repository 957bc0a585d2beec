/* From a pool's evidence to advice. Pure. */
#pragma once

#include "admin/advice/evidence.h"
#include "admin/advice/findings.h"
#include "lb/pool/hot_keys.h"

struct pool_case {
    const struct pool_settings *settings;
    const struct evidence *evidence;
    const struct hot_keys *keys; /* NULL unless rules_need_hot_keys() */
    bool had_hot_key;            /* when it was last judged */
    uint64_t now_ms;
};

/* Whether some key may be hot, so that it is worth asking the workers' sketches. */
bool rules_need_hot_keys(const struct pool_case *pool);

void rules_judge(json_t *findings, const struct pool_case *pool);

/* Of the settings that the evidence depends on. When it changes, the evidence must be dropped. */
uint64_t rules_digest(const struct pool_settings *settings);

/* Each fills in a finding's text and returns true, or returns false. */
typedef bool pool_rule(struct finding *finding, const struct pool_case *pool);

/* session_rules.c */
pool_rule rule_key_never_present, rule_session_cookie, rule_session_header, rule_pins_never_return;

static inline uint32_t case_count(const struct pool_case *pool, const struct sign *sign)
{
    return sign_count(sign, pool->evidence, pool->now_ms);
}

/* `time_ms` is 0 for what has never happened. */
static inline bool case_saw_within(const struct pool_case *pool, uint64_t time_ms, uint64_t span_ms)
{
    return time_ms && pool->now_ms - time_ms < span_ms;
}

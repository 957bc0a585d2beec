/* From requests and answers, through the sampler and the evidence, to advice. */
#include "admin/advice/process_rules.h"
#include "admin/advice/rules.h"
#include "lb/advice/sampler.h"
#include "lb/forwarded/forwarded.h"
#include "lb/sticky/answer.h"
#include "tests/unit/pool/pools.h"

#define ID "0123456789abcdef0123"
#define PAGE "Accept: text/html\n"
#define NGINX "Server: nginx/1.22\n"
#define GZIP "Accept-Encoding: gzip, br\nVia: 1.1 ringlb\n"
#define DAY INT64_C(86400)
#define KEY(kind, name)                                                                            \
    {                                                                                              \
        kind, {name, sizeof(name) - 1}, NULL                                                       \
    }

static const struct key_source by_ip[] = {KEY(KEY_IP, "")}, by_path[] = {KEY(KEY_PATH, "")},
                               by_header[] = {KEY(KEY_HEADER, "X-Key"), KEY(KEY_IP, "")},
                               by_cookie[] = {KEY(KEY_COOKIE, "sid"), KEY(KEY_IP, "")};

/* The pool under test. */
static struct {
    const struct pool *pool;
    struct evidence evidence;
    uint64_t now_ms;
} site;

/* Each text is a format, which is given the request's number. */
struct traffic {
    unsigned count;
    const char *request, *response, *target, *peer;
};

static void open_site(void **state, struct pool_settings settings, const char *upstreams)
{
    free_live(state);
    *state = NULL;
    site.pool = pool_of(state, settings, upstreams);
    site.evidence = (struct evidence){0};
    site.now_ms = NOW;
}

static struct pool_settings keyed(const struct key_source *key, uint32_t count)
{
    struct pool_settings settings = defaults();

    settings.key = key;
    settings.key_count = count;
    settings.via = true;
    return settings;
}

static const char *numbered(char out[512], const char *format, const char *otherwise, unsigned n)
{
    snprintf(out, 512, format ? format : otherwise, n);
    return out;
}

static void pass_one(const struct traffic *traffic, unsigned n)
{
    static const struct trust_settings trust = {.header = {"X-Forwarded-For", 15}};
    char text[512], target[512];
    struct head *request = head_of(numbered(text, traffic->request, "", n));
    struct head *response = head_of(numbered(text, traffic->response, "", n));
    struct ip peer = ip_of(numbered(text, traffic->peer, "127.0.0.1", n % 250));
    struct request_key key;
    struct observation seen;

    request->target = span_of(numbered(target, traffic->target, "/", n));
    response->body = BODY_SIZED;
    span_to_u64(header_value(response, SPAN("Content-Length")), &response->length);
    request_key_read(&key, site.pool, request, &peer);
    assert_int_equal(forwarded_rewrite(&trust, request, &peer, false), 0);
    struct choice choice = pool_choose(site.pool, &key, &(struct tried){0}, 0, site.now_ms);
    assert_int_equal(session_note_answer(&(struct answer){site.pool, &key, &choice, request,
                                                          response, &peer, site.now_ms, 0, n,
                                                          &(struct own_cookies){0}, NULL, NULL}),
                     0);
    choice_release(&choice, 0, site.now_ms);
    if (observation_make(&seen, &(struct observed_exchange){site.pool, &key, request, response,
                                                            NULL, &trust, &peer, &peer, false})) {
        seen.weight = 1;
        evidence_add(&site.evidence, &seen, site.now_ms);
    }
    head_free(request);
    head_free(response);
}

static void pass(struct traffic traffic)
{
    for (unsigned n = 0; n < traffic.count; n++)
        pass_one(&traffic, n);
}

/* One field of each finding, with spaces between them. Takes `findings`. */
static const char *joined(json_t *findings, const char *field)
{
    static struct wording all;
    const char *about;
    json_t *finding;

    all = (struct wording){0};
    json_object_foreach (findings, about, finding)
        wording_add(&all, "%s%s", all.length ? " " : "",
                    json_string_value(json_object_get(finding, field)));
    json_decref(findings);
    return all.text;
}

static const char *advice(const char *field)
{
    struct pool_case pool = {site.pool->settings, &site.evidence, .now_ms = site.now_ms};
    struct hot_keys keys = {0};
    json_t *findings = json_object();

    if (rules_need_hot_keys(&pool) && hot_keys_report(site.pool, site.now_ms, &keys) == 0)
        pool.keys = &keys;
    rules_judge(findings, &pool);
    free(keys.keys);
    return joined(findings, field);
}

#define NO_KEY "key_never_present"
#define COOKIE "session_cookie_not_pinned"
#define HEADER "session_header_not_remembered"
#define ADDRESS "clients_share_address"
#define PINS "pins_never_return"
#define VIA "via_disables_compression"
#define HTML "Content-Type: text/html\nContent-Length: 9000\n"

/* clang-format off */
static const struct {
    const char *what, *codes;
    const struct key_source *key;
    uint32_t key_count; /* 0: no key, and an affinity cookie */
    struct traffic traffic[2];
} cases[] = {
    {"a header that nobody sends", NO_KEY, by_header, 1, {{.count = 40}}},
    {"too early to tell", "", by_header, 1, {{.count = 39}}},
    {"a fallback is there to be used", "", by_header, 2, {{.count = 149}}},
    {"but not by every request", NO_KEY, by_header, 2, {{.count = 150}}},
    {"unless nobody has logged in", "", by_cookie, 2, {{.count = 400}}},
    {"a cookie that no tool sends", NO_KEY, by_cookie, 1, {{.count = 40}}},
    {"one request had it", "", by_header, 1, {{1, .request = "X-Key: a"}, {.count = 400}}},
    {"an answer handed it out", "", by_header, 1, {{400, .response = "X-Key: %u"}}},
    {"anonymous visitors", "", by_cookie, 1, {{99, .request = PAGE}}},
    {"first visits", "", by_cookie, 1, {{400, PAGE, .response = "Set-Cookie: sid=%u"}}},
    {"probes", "", by_header, 1,
     {{400, .target = "/api/healthz"}, {400, .request = "User-Agent: ELB-HealthChecker/2.0"}}},
    {"crawlers", "", by_ip, 1,
     {{400, "User-Agent: Mozilla/5.0 (compatible; Googlebot/2.1)", .response = "Set-Cookie: sid=%u"}}},
    {"static files", "", by_header, 1, {{400, .target = "/%u.CSS?v=1"}}},
    {"the wrong cookie", NO_KEY " " COOKIE, by_cookie, 1,
     {{20, .response = "Set-Cookie: connect.sid=%u"}}},
    {"the same before a fallback", NO_KEY " " COOKIE, by_cookie, 2,
     {{20, .response = "Set-Cookie: connect.sid=%u"}}},
    {"the same after a try with curl", COOKIE, by_cookie, 1,
     {{5, .request = "Cookie: sid=alice"}, {20, .response = "Set-Cookie: connect.sid=%u"}}},

    {"one login", COOKIE, by_ip, 1,
     {{1, .response = "Set-Cookie: a=1\nSet-Cookie: b=2\nSet-Cookie: __Host-sid=1\nSet-Cookie: c=3"},
      {9, .request = "Cookie: a=1; __Host-sid=1"}}},
    {"among cookies with ever new names", COOKIE, by_ip, 1,
     {{10, .response = "Set-Cookie: JSESSIONID=1"}, {99, .response = "Set-Cookie: state%u=1"}}},
    {"an id by its looks", COOKIE, by_ip, 1,
     {{3, .response = "Set-Cookie: shop=" ID "%u; HttpOnly"}, {7, .request = "Cookie: shop=1"}}},
    {"which never comes back", "", by_ip, 1, {{99, .response = "Set-Cookie: shop=" ID "; HttpOnly"}}},
    {"a lasting visitor's id", "", by_ip, 1,
     {{99, "Cookie: u=1", .response = "Set-Cookie: u=" ID "; HttpOnly; Max-Age=9999999"}}},
    {"forgery and analytics", "", by_ip, 1,
     {{99, "Cookie: csrf_session=1; ai_session=1",
       .response = "Set-Cookie: csrf_session=" ID "; HttpOnly\nSet-Cookie: ai_session=" ID}}},
    {"a session in the cookie", "", by_ip, 1, {{99, .response = "Set-Cookie: session=eyJ" ID}}},
    {"deletions", "", by_ip, 1, {{99, .response = "Set-Cookie: sid=x; Max-Age=0"}}},
    {"beside the key cookie", "", by_cookie, 1,
     {{1, .response = "Set-Cookie: sid=1\nSet-Cookie: PHPSESSID=1"},
      {9, "Cookie: sid=2%u; PHPSESSID=1", .response = "Set-Cookie: PHPSESSID=2"}}},
    {"a cache", "", by_path, 1, {{99, .response = "Set-Cookie: PHPSESSID=1", .target = "/%u"}}},

    {"ids in a header", HEADER, by_ip, 1,
     {{1, .response = "X-Session-Id: " ID}, {9, .request = "x-session-id: " ID}}},
    {"the client's own id, echoed", "", by_ip, 1,
     {{99, "X-Session-Id: " ID "%u", .response = "X-Session-Id: " ID "%u"}}},
    {"ids that nobody uses", "", by_ip, 1, {{99, .response = "X-Session-Id: " ID "%u"}}},
    {"other headers", "", by_ip, 1,
     {{99, "X-Request-Id: " ID, .response = "X-Request-Id: %u" ID "\nX-Session-Expires: " ID}}},
    {"MCP beside an affinity cookie", HEADER, NULL, 0,
     {{1, .response = "Mcp-Session-Id: 1"}, {9, .request = "Mcp-Session-Id: 1"}}},

    {"a proxy", ADDRESS, by_ip, 1, {{20, .request = "X-Forwarded-For: 192.0.2.%u"}}},
    {"a CDN", ADDRESS, by_ip, 1, {{99, "Forwarded: for=192.0.2.%u", .peer = "198.51.100.%u"}}},
    {"a proxy that has gone", "", by_ip, 1,
     {{900, .request = "X-Forwarded-For: _%u"}, {11, .peer = "192.0.2.%u"}}},
    {"a few clients have proxies", "", by_ip, 1,
     {{99, .peer = "192.0.2.%u"}, {19, .request = "X-Forwarded-For: 10.0.0.%u"}}},
    {"one developer", "", by_ip, 1,
     {{900, .request = "User-Agent: Mozilla/5.0"}, {99, .request = "X-Forwarded-For: 10.0.0.1"}}},
    {"a layer-4 balancer", ADDRESS, by_ip, 1, {{20, "User-Agent: Mozilla/%u", .peer = "10.0.0.1"}}},
    {"an office behind NAT", "", by_ip, 1, {{99, "User-Agent: Mozilla/%u", .peer = "192.0.2.1"}}},
    {"an intranet", "", by_ip, 1, {{99, "User-Agent: Mozilla/%u", .peer = "10.0.0.%u"}}},

    {"other cookies come back", PINS, NULL, 0, {{21, .request = "Cookie: theme=dark"}}},
    {"from a script without credentials", PINS, NULL, 0,
     {{21, .request = "User-Agent: Mozilla/5.0\nOrigin: https://app.test"}}},
    {"too many clients to meet twice", PINS, NULL, 0, {{200, "Cookie: a=1", .peer = "192.0.2.%u"}}},
    {"the cookie was just switched on", "", NULL, 0, {{99, "Cookie: a=1", .peer = "192.0.2.%u"}}},
    {"a few tries without a jar", "", NULL, 0, {{100, .request = "User-Agent: curl/8"}}},
    {"no jar", PINS, NULL, 0, {{101, .request = "User-Agent: curl/8"}}},
    {"first visits from a link", "", NULL, 0,
     {{900, PAGE "User-Agent: Mozilla/%u\nReferer: https://s.test/", .peer = "192.0.2.%u"}}},
    {"a jar that drops the session's cookies", PINS, by_cookie, 1,
     {{21, .response = "Set-Cookie: sid=%u; Secure"}}},

    {"nginx", VIA, by_ip, 1, {{5, GZIP, .response = NGINX HTML}}},
    {"nginx with Vary", VIA, by_ip, 1, {{5, GZIP, .response = NGINX "Vary: Accept-Encoding\n"
                                         "Content-Type: application/json\nContent-Length: 9000"}}},
    {"a type that it may not compress", "", by_ip, 1,
     {{9, GZIP, .response = NGINX "Content-Type: application/json\nContent-Length: 9000"}}},
    {"small pages", "", by_ip, 1,
     {{9, GZIP, .response = NGINX "Content-Type: text/html\nContent-Length: 615"}}},
    {"another server", "", by_ip, 1, {{9, GZIP, .response = "Server: Apache\n" HTML}}},
    {"no gzip is accepted", "", by_ip, 1, {{9, "Via: 1.1 ringlb", .response = NGINX HTML}}},
    {"a CDN's Via", "", by_ip, 1, {{9, "Via: 1.1 cdn\n" GZIP, .response = NGINX HTML}}},
    {"gzip_proxied is set", "", by_ip, 1,
     {{1, GZIP, .response = NGINX HTML "Content-Encoding: gzip"}, {9, GZIP, .response = NGINX HTML}}},

    {"a hot path", "hot_key", by_path, 1, {{100, .target = "/%u"}, {100, .target = "/hot"}}},
    {"one of five", "hot_key", by_path, 1, {{4, .target = "/%u"}, {100, .target = "/hot"}}},
    {"one session of five", "hot_key", by_cookie, 1,
     {{4, .request = "Cookie: sid=%u"}, {400, .request = "Cookie: sid=hot"}}},
    {"a minor one", "", by_path, 1, {{140, .target = "/%u"}, {70, .target = "/hot"}}},
    {"one that has cooled", "", by_path, 1, {{200, .target = "/hot"}, {32, .target = "/%u"}}},
    {"a load test of one path", "hot_key", by_path, 1, {{900, .target = "/hot"}}},
    {"one page with many files", "", by_ip, 1, {{20, .peer = "192.0.2.%u"}, {.count = 200}}},
};
/* clang-format on */

static void each_case_gets_its_advice_and_no_other(void **state)
{
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        struct pool_settings settings = keyed(cases[i].key, cases[i].key_count);

        if (!cases[i].key)
            settings.affinity_cookie = (struct affinity_cookie_settings){"ringlb", .path = "/"};
        open_site(state, settings, "a b c");
        pass(cases[i].traffic[0]);
        pass(cases[i].traffic[1]);
        if (strcmp(advice("code"), cases[i].codes) != 0)
            fail_msg("%s: \"%s\", not \"%s\"", cases[i].what, advice("code"), cases[i].codes);
        site.now_ms += SIGN_LIFE_MS;
        assert_string_equal(advice("code"), "");
    }
}

static void advice_goes_when_traffic_no_longer_shows_its_cause(void **state)
{
    open_site(state, keyed(by_ip, 1), "a b");
    pass((struct traffic){10, .response = "Set-Cookie: PHPSESSID=1"});
    pass((struct traffic){.count = SIGN_LIFE_SAMPLES - 1});
    assert_string_equal(advice("code"), COOKIE);
    pass((struct traffic){.count = 1});
    assert_string_equal(advice("code"), "");
}

static void a_key_cookie_needs_its_companion_or_remembering(void **state)
{
    struct pool_settings settings = defaults();
    const struct traffic logins = {20, .response = "Set-Cookie: sid=%u"};

    settings.companion_cookie = false;
    open_site(state, settings, "a b");
    pass(logins);
    assert_string_equal(advice("code"), COOKIE);
    settings.remember_ms = 1000;
    assert_int_not_equal(rules_digest(&settings), rules_digest(site.pool->settings));
    open_site(state, settings, "a b");
    pass(logins);
    assert_string_equal(advice("code"), "");
}

static void one_upstream_needs_no_key_but_a_wrong_one_is_named(void **state)
{
    const struct traffic logins = {20, .response = "Set-Cookie: connect.sid=%u"};

    open_site(state, keyed(by_ip, 1), "a");
    pass(logins);
    assert_string_equal(advice("code"), "");
    open_site(state, keyed(by_cookie, 1), "a");
    pass(logins);
    assert_string_equal(advice("code"), NO_KEY);
}

static void a_monitor_without_a_jar_is_no_cause_where_pins_have_returned(void **state)
{
    struct pool_settings settings = keyed(NULL, 0);

    settings.affinity_cookie = (struct affinity_cookie_settings){"ringlb", .path = "/"};
    open_site(state, settings, "a b");
    evidence_add(&site.evidence, &(struct observation){.brings_pin = true}, site.now_ms);
    site.now_ms += 40 * SIGN_LIFE_MS;
    pass((struct traffic){.count = 900});
    assert_string_equal(advice("code"), "");
}

static void the_fix_for_a_header_keeps_a_key_that_is_in_use(void **state)
{
    open_site(state, keyed(by_header, 1), "a b");
    pass((struct traffic){1, "X-Key: a", .response = "Mcp-Session-Id: 1"});
    pass((struct traffic){9, .request = "Mcp-Session-Id: 1"});
    assert_non_null(strstr(advice("fix"), "list that too"));
}

static void a_key_that_few_requests_have_is_not_hot(void **state)
{
    open_site(state, keyed(by_header, 1), "a b");
    pass((struct traffic){900, .request = "X-Key: one"});
    assert_string_equal(advice("code"), "hot_key");
    pass((struct traffic){.count = 450});
    assert_string_equal(advice("code"), "");
}

static void a_command_quotes_the_pools_name_and_text_is_bounded(void **state)
{
    struct wording wording = {0};

    (void)state;
    wording_add_ctl(&wording, "it's $x", "hot-keys");
    assert_string_equal(wording.text, "`ringlb ctl --pool 'it'\\''s $x' hot-keys`");
    wording_add(&wording, "%2000s", "");
    wording_add(&wording, "more");
    assert_int_equal(strlen(wording.text), FINDING_TEXT_MAX - 1);
}

/* Returns how many of that many requests were sampled and read. */
static unsigned sample(struct sampler *sampler, const struct request_key *key, unsigned count,
                       uint64_t now_ms, uint64_t *weight)
{
    struct head *head = head_of("");
    struct observed_exchange exchange = {
        site.pool,       key,  head, head, NULL, &(struct trust_settings){0}, &(struct ip){0},
        &(struct ip){0}, false};
    struct observation seen;
    unsigned read = 0;

    for (unsigned i = 0; i < count; i++) {
        struct sample_budget *budget = sampler_admit(sampler, site.pool, key, now_ms);

        if (budget)
            sampler_write(sampler, budget, &exchange, 0, now_ms);
    }
    for (; samplers_read(&sampler, 1, &seen); read++)
        *weight += seen.weight;
    head_free(head);
    return read;
}

static void sampling_takes_a_burst_and_then_a_steady_few(void **state)
{
    static struct sampler sampler;
    const struct request_key key = {0};
    uint64_t weight = 0;
    unsigned later = 0;

    open_site(state, defaults(), "a");
    assert_int_equal(sample(&sampler, &key, 1000, NOW, &weight), SAMPLER_BURST + 1);
    for (unsigned ms = 1; ms <= 1000; ms++)
        later += sample(&sampler, &key, 10, NOW + ms, &weight);
    assert_int_equal(later, 1000 / SAMPLER_INTERVAL_MS);
    assert_int_equal(weight, 1000 + 999 * 10 + 1);

    sampler.read = sampler.written - SAMPLER_ROOM; /* the control thread has stalled */
    assert_int_equal(sample(&sampler, &key, 9, NOW + 2000, &weight), SAMPLER_ROOM);
}

static void workers_samples_are_read_in_the_order_of_their_making(void **state)
{
    static struct sampler first = {.written = 2, .observations = {{.made_ns = 2}, {.made_ns = 3}}};
    static struct sampler second = {.written = 2, .observations = {{.made_ns = 1}, {.made_ns = 4}}};
    struct sampler *const both[] = {&first, &second};
    struct observation seen;

    (void)state;
    for (uint64_t expected = 1; expected <= 4; expected++) {
        assert_true(samplers_read(both, 2, &seen));
        assert_int_equal(seen.made_ns, expected);
    }
    assert_false(samplers_read(both, 2, &seen));
}

static const char *of_certificate(bool is_acme, int64_t days, int64_t hours_left)
{
    json_t *findings = json_object();
    const int64_t end = 20000 * DAY;

    rules_judge_certificate(findings, &(struct certificate_case){.name = "x",
                                                                 .is_acme = is_acme,
                                                                 .not_before = end - days * DAY,
                                                                 .not_after = end,
                                                                 .now = end - hours_left * 3600});
    return joined(findings, "message");
}

static void a_short_lived_certificate_is_left_alone_until_its_renewal_is_late(void **state)
{
    (void)state;
    assert_string_equal(of_certificate(false, 90, 337), "");
    assert_string_equal(of_certificate(false, 90, 336),
                        "The certificate in x expires on 2024-10-04 at 00:00 UTC.");
    assert_string_equal(of_certificate(true, 90, 337), "");
    assert_string_equal(of_certificate(true, 6, 25), "");
    assert_non_null(strstr(of_certificate(true, 6, 24), "for x expires"));
    assert_non_null(strstr(of_certificate(true, 6, 0), "expired"));
}

static json_t *differences_with(const char *other)
{
    json_auto_t *instances =
        json_pack("[{ss sb si s{s{si ss}}} o]", "name", "one", "self", 1, "routes_generation", 1,
                  "pools", "p", "generation", 2, "digest", "aa", json_loads(other, 0, NULL));

    assert_non_null(instances);
    return fleet_differences(instances);
}

static const char *of_fleet(const char *first, const char *second)
{
    json_auto_t *earlier = differences_with(first), *later = differences_with(second);
    json_t *findings = json_object();

    rules_judge_fleet(findings, later, earlier);
    return joined(findings, "message");
}

#define TWO(generation, digest)                                                                    \
    "{\"name\": \"two\", \"pools\": {\"p\": {\"generation\": " #generation                         \
    ", \"digest\": \"" digest "\"}}}"

static void only_a_lasting_difference_between_instances_counts(void **state)
{
    const char *routes = "{\"name\": \"two\", \"routes_generation\": 5, \"pools\": {\"q\": 1}}";

    (void)state;
    assert_string_equal(of_fleet(TWO(2, "aa"), TWO(2, "aa")), "");
    assert_string_equal(of_fleet(TWO(2, "aa"), TWO(1, "bb")), "");
    assert_string_equal(of_fleet(TWO(3, "bb"), TWO(4, "cc")), "");
    assert_non_null(strstr(of_fleet(TWO(1, "bb"), TWO(1, "bb")), "two runs generation 1"));
    assert_non_null(strstr(of_fleet(TWO(2, "bb"), TWO(2, "bb")), "another map of keys"));
    assert_non_null(strstr(of_fleet(routes, routes), "generation 1 of the routes"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        pool_test(each_case_gets_its_advice_and_no_other),
        pool_test(advice_goes_when_traffic_no_longer_shows_its_cause),
        pool_test(a_key_cookie_needs_its_companion_or_remembering),
        pool_test(one_upstream_needs_no_key_but_a_wrong_one_is_named),
        pool_test(a_monitor_without_a_jar_is_no_cause_where_pins_have_returned),
        pool_test(the_fix_for_a_header_keeps_a_key_that_is_in_use),
        pool_test(a_key_that_few_requests_have_is_not_hot),
        pool_test(sampling_takes_a_burst_and_then_a_steady_few),
        cmocka_unit_test(workers_samples_are_read_in_the_order_of_their_making),
        cmocka_unit_test(a_command_quotes_the_pools_name_and_text_is_bounded),
        cmocka_unit_test(a_short_lived_certificate_is_left_alone_until_its_renewal_is_late),
        cmocka_unit_test(only_a_lasting_difference_between_instances_counts),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

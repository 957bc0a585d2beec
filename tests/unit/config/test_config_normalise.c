/* Every spelling of a setting gives one normal form, and every mistake is named. */
#include "admin/config/field.h"
#include "tests/unit/config/configs.h"

#define UPSTREAM(fields) POOL("'upstreams': [{" fields "}]")
#define COOKIE(fields) POOL("'affinity_cookie': {" fields "}")
#define LISTENERS(list) "{'listeners': [" list "], 'pools': {'default': {}}}"

/* As typed, and as it would be in a clean file. */
static const char *const spellings[][2] = {
    {POOL("'key': 'HEADER: x-session-ID '"), POOL("'key': ['header:X-Session-Id']")},
    {POOL("'key': ['Cookie:SID', ' IP']"), POOL("'key': ['cookie:SID', 'ip']")},
    {POOL("'algorithm': 'MagLev'"), POOL("'algorithm': 'maglev'")},
    {POOL("'vnodes': ' 160 ', 'spread': 2.0"), POOL("'vnodes': 160, 'spread': 2")},
    {POOL("'load_bound': '1.250'"), POOL("'load_bound': 1.25")},
    {POOL("'load_bound': 2"), POOL("'load_bound': 2.0")},
    {POOL("'remember': '1.5 H'"), POOL("'remember': '90m'")},
    {POOL("'remember': '1h 30min'"), POOL("'remember': '5400000ms'")},
    {POOL("'remember': null, 'slow_start': '0s'"), POOL("'remember': false, 'slow_start': false")},
    {POOL("'ejection': null, 'health': 'Off'"), POOL("'ejection': false, 'health': false")},
    {POOL("'companion_cookie': 'FALSE'"), POOL("'companion_cookie': false")},
    {POOL("'vnodes': null"), POOL("'upstreams': []")},
    {POOL("'health': '/up'"), POOL("'health': {'path': '/up'}")},
    {POOL("'health': {'status': '204'}"), POOL("'health': {'status': [204]}")},
    {POOL("'affinity_cookie': 'True'"), COOKIE("")},
    {POOL("'affinity_cookie': 'lb'"), COOKIE("'name': 'lb'")},
    {COOKIE("'same_site': 'STRICT', 'domain': '.Example.com'"),
     COOKIE("'same_site': 'Strict', 'domain': 'example.com'")},
    {POOL("'upstreams': 'a=h:1'"), UPSTREAM("'name': 'a', 'address': 'h:1', 'weight': 1")},
    {POOL("'upstreams': ['unix:/a=b']"), UPSTREAM("'name': 'unix:/a=b', 'address': 'unix:/a=b'")},
    {UPSTREAM("'address': 'HTTP://h:1/', 'state': 'Active'"),
     UPSTREAM("'name': 'http://h:1', 'address': 'http://h:1'")},
    {UPSTREAM("'address': '_http._tcp.h', 'dns': 'SRV'"),
     UPSTREAM("'address': '_http._tcp.h', 'dns': 'srv'")},
    {LISTENERS("'8080'"), LISTENERS("{'address': ':8080'}")},
    {TOP("'admin': 'localhost:1'"), TOP("'admin': {'address': 'localhost:1'}")},
    {TOP("'client_ip_header': 'x-real-IP'"), TOP("'client_ip_header': 'X-Real-Ip'")},
    {TOP("'limits': {'head_size': '32k'}"), TOP("'limits': {'head_size': 32768}")},
    {TOP("'routes': {'host': '*.Example.COM.', 'pool': 'default'}"),
     TOP("'routes': [{'host': '*.example.com', 'pool': 'default'}]")},
    {TOP("'dns': {'resolvers': ['::1', '10.0.0.1']}"),
     TOP("'dns': {'resolvers': ['[::1]:53', '10.0.0.1:53']}")},
    {TOP("'etcd': {'endpoints': ['E', 'HTTPS://[::1]:1/'], 'prefix': '/lb'}"),
     TOP("'etcd': {'endpoints': ['http://e:2379', 'https://[::1]:1'], 'prefix': '/lb/'}")},
};

/* A config, the field to blame, and part of the message. */
static const char *const mistakes[][3] = {
    {"[]", "", "must be an object in braces, not a list"},
    {"{'pools': {'default': {}}}", "listeners", "is required"},
    {"{'listeners': [':80'], 'pools': {}}", "pools", "must not be empty"},
    {"{'listeners': [':80'], 'pools': [{}]}", "pools", "under its name"},
    {"{'listeners': [':80'], 'pools': {'caf\u00e9': {}}}", "pools.\"caf\\u00E9\"", "ASCII"},
    {TOP("'listners': []"), "listners", "did you mean \"listeners\"?"},
    {TOP("'Workers': 1"), "Workers", "\"workers\""},
    {TOP("'admin': {'token': 'x'}"), "admin.token", "\"token_file\""},
    {TOP("'a\\nb': 1"), "\"a\\nb\"", "unknown field"},
    {POOL("'vnode': 1"), "pools.default.vnode", "\"vnodes\""},
    {POOL("'algo': 1"), "pools.default.algo", "\"algorithm\""},
    {POOL("'healthCheck': 1"), "pools.default.healthCheck", "\"health\""},
    {POOL("'timeouts': {'head': '1s'}"), "pools.default.timeouts.head", "unknown field"},
    {UPSTREAM("'remarks': ''"), "pools.default.upstreams[0].remarks", "the nearest known one is"},
    {UPSTREAM("'adress': 'h:1'"), "pools.default.upstreams[0].adress", "\"address\""},
    {UPSTREAM("'wieght': 1"), "pools.default.upstreams[0].wieght", "\"weight\""},
    {TOP("'workers': 0"), "workers", "from 1 to 256, not 0"},
    {TOP("'workers': 1.5"), "workers", "whole number"},
    {TOP("'workers': '0x2'"), "workers", "whole number"},
    {TOP("'workers': true"), "workers", "not true"},
    {POOL("'vnodes': '4,096'"), "pools.default.vnodes", "not \"4,096\""},
    {POOL("'load_bound': 0.9"), "pools.default.load_bound", "such as 1.25, not 0.9"},
    {POOL("'load_bound': 'nan'"), "pools.default.load_bound", "ratio"},
    {POOL("'remember': 30"), "pools.default.remember", "with its unit"},
    {POOL("'remember': '-1s'"), "pools.default.remember", "with its unit"},
    {POOL("'remember': '1h30'"), "pools.default.remember", "with its unit"},
    {POOL("'remember': '366d'"), "pools.default.remember", "from 1ms to 365d"},
    {TOP("'timeouts': {'head': '0s'}"), "timeouts.head", "from 1ms to 24d"},
    {POOL("'algorithm': 'rr'"), "pools.default.algorithm", "jump, ketama or modulo, not \"rr\""},
    {POOL("'key': ['ip', 'cookie']"), "pools.default.key[1]", "cookie:NAME"},
    {POOL("'key': 'path:x'"), "pools.default.key", "cookie:NAME"},
    {POOL("'key': 'header:a b'"), "pools.default.key", "header:NAME"},
    {POOL("'via': 1"), "pools.default.via", "true or false"},
    {POOL("'upstream_header': 'content-length'"), "pools.default.upstream_header", "no other"},
    {POOL("'health': {'path': 'up'}"), "pools.default.health.path", "begins with /"},
    {POOL("'health': {'host': 'a\\r\\nX: y'}"), "pools.default.health.host", "control characters"},
    {POOL("'ejection': {'time': '2s', 'max_time': '1s'}"), "pools.default.ejection.max_time", "2s"},
    {POOL("'tls': {'key': 'k'}"), "pools.default.tls.certificate", "along with \"key\""},
    {POOL("'algorithm': 'jump', 'auto_rebalance': 1.1"), "pools.default.auto_rebalance", "ring"},
    {POOL("'upstreams': ['a=h:1', 'b=h:1', 'a=h:2']"), "pools.default.upstreams[2].name",
     "duplicate \"a\": upstreams[0]"},
    {POOL("'upstreams': ['http://h', 'http://h/']"), "pools.default.upstreams[1].name",
     "duplicate"},
    {UPSTREAM("'name': 'a'"), "pools.default.upstreams[0].address", "is required"},
    {UPSTREAM("'name': '', 'address': 'h:1'"), "pools.default.upstreams[0].name", "empty"},
    {UPSTREAM("'address': 'h'"), "pools.default.upstreams[0].address", "port is missing"},
    {UPSTREAM("'address': 'h:0'"), "pools.default.upstreams[0].address", "1 to 65535"},
    {UPSTREAM("'address': ':1'"), "pools.default.upstreams[0].address", "a host and a port"},
    {UPSTREAM("'address': 'unix:/\u00e9'"), "pools.default.upstreams[0].name", "is required"},
    {UPSTREAM("'address': 'h:1', 'weight': 1001"), "pools.default.upstreams[0].weight",
     "0 to 1000"},
    {UPSTREAM("'address': '[::1]:1', 'dns': 'a'"), "pools.default.upstreams[0].address", "name"},
    {UPSTREAM("'address': 'h:1', 'dns': 'a', 'points': 1"), "pools.default.upstreams[0].points",
     "dns"},
    {COOKIE("'same_site': 'none'"), "pools.default.affinity_cookie.secure", "same_site is None"},
    {COOKIE("'partitioned': true"), "pools.default.affinity_cookie.secure", "partitioned"},
    {COOKIE("'name': '__Secure-a'"), "pools.default.affinity_cookie.secure", "__Secure-"},
    {COOKIE("'name': '__Host-a', 'secure': true, 'path': '/a'"),
     "pools.default.affinity_cookie.name", "the path /"},
    {COOKIE("'path': '/; Secure'"), "pools.default.affinity_cookie.path", "semicolon"},
    {LISTENERS("'example.com:80'"), "listeners[0].address", "an IP address"},
    {LISTENERS("'https://127.0.0.1'"), "listeners[0].address", "\"tls\""},
    {LISTENERS("':80', '0.0.0.0:80'"), "listeners[1].address", "listeners[0] has it"},
    {LISTENERS("'127.0.0.1:9280'"), "admin.address", "listeners[0] has it"},
    {LISTENERS("{'address': ':1', 'tls': [{'key': 'k'}]}"), "listeners[0].tls[0].certificate",
     "is required"},
    {LISTENERS(
         "{'address': ':1', 'tls': {'key': 'k', 'certificate': 'c'}, 'redirect_to_https': 2}"),
     "listeners[0].redirect_to_https", "without \"tls\""},
    {TOP("'admin': {'address': ':9280'}"), "admin.token_file", "not a loopback address"},
    {TOP("'admin': {'address': '[::]:1', 'token_file': null}"), "admin.token_file", "required"},
    {TOP("'routes': [{'pool': 'web'}]"), "routes[0].pool", "no pool named \"web\""},
    {TOP("'routes': [{'host': 'a:80', 'pool': 'default'}]"), "routes[0].host", "port"},
    {TOP("'routes': [{'path_prefix': 'a', 'pool': 'default'}]"), "routes[0].path_prefix", "with /"},
    {TOP("'routes': [{'pool': 'default'}, {'host': '*', 'pool': 'default'}]"), "routes[1]",
     "routes[0] has it"},
    {TOP("'trusted_proxies': ['10.0.0.0/33']"), "trusted_proxies[0]", "10.0.0.0/8"},
    {TOP("'dns': {'resolvers': ['dns.example']}"), "dns.resolvers[0]", "an IP address"},
    {TOP("'etcd': {'endpoints': 'e', 'username': 'u'}"), "etcd.password_file", "\"username\""},
    {TOP("'etcd': {'endpoints': 'http://u:p@e'}"), "etcd.endpoints", "password"},
};

static void each_spelling_gives_the_clean_result(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(spellings); i++) {
        json_auto_t *typed = normal_of(spellings[i][0]);
        json_auto_t *clean = normal_of(spellings[i][1]);

        assert_same_json(typed, clean);
    }
}

static void assert_is_normal(const json_t *config)
{
    json_auto_t *again = NULL;
    struct problem problem;

    if (config_normalise(&again, config, &problem))
        fail_msg("%s: %s", problem.field, problem.message);
    assert_same_json(again, config);
}

static void normal_configs_and_their_defaults_load_again_unchanged(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(spellings); i++) {
        json_auto_t *normal = normal_of(spellings[i][0]);
        json_auto_t *filled = config_with_defaults(normal, "/etc/ringlb.json");

        assert_is_normal(normal);
        assert_is_normal(filled);
    }
}

static void each_mistake_names_its_field_and_cause(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(mistakes); i++) {
        json_auto_t *given = json_of(mistakes[i][0]);
        struct problem problem;
        json_t *normal;

        if (config_normalise(&normal, given, &problem) != -EINVAL)
            fail_msg("accepted %s", mistakes[i][0]);
        assert_problem(&problem, mistakes[i][1], mistakes[i][2]);
    }
}

static void a_lone_upstream_or_pool_is_blamed_from_its_own_top(void **state)
{
    json_auto_t *upstream = json_of("{'address': 'Web:1', 'weight': '2'}");
    json_auto_t *expected =
        json_of("{'name': 'Web:1', 'address': 'Web:1', 'weight': 2, 'state': 'active'}");
    json_auto_t *pool = json_of("{'upstreams': ['h:1', {'address': 7}]}");
    json_auto_t *normal = NULL;
    struct problem problem;

    (void)state;
    assert_int_equal(config_normalise_upstream(&normal, upstream, &problem), 0);
    assert_same_json(normal, expected);
    assert_int_equal(config_normalise_pool(&normal, pool, &problem), -EINVAL);
    assert_problem(&problem, "upstreams[1].address", "127.0.0.1:7");
}

static int normalise_long_name(size_t length, struct problem *problem)
{
    char name[2 * CONFIG_WRITTEN_MAX];
    json_auto_t *given =
        json_pack("{ss%ss}", "name", memset(name, 'n', sizeof(name)), length, "address", "h:1");
    json_auto_t *normal = NULL;

    return config_normalise_upstream(&normal, given, problem);
}

static void text_and_lists_have_limits(void **state)
{
    json_auto_t *pool = json_of("{'upstreams': []}");
    struct problem problem;
    json_t *normal;

    (void)state;
    assert_int_equal(normalise_long_name(255, &problem), 0);
    assert_int_equal(normalise_long_name(256, &problem), -EINVAL);
    assert_problem(&problem, "name", "1 to 255");
    assert_int_equal(normalise_long_name(CONFIG_WRITTEN_MAX + 1, &problem), -EINVAL);
    assert_problem(&problem, "name", "at most 4096 bytes");
    for (size_t i = 0; i <= MEMBERS_MAX; i++)
        json_array_append_new(json_object_get(pool, "upstreams"), json_null());
    assert_int_equal(config_normalise_pool(&normal, pool, &problem), -EINVAL);
    assert_problem(&problem, "upstreams", "the most is 16384");
}

static void assert_defaults_are_normal(const struct config_section *section)
{
    for (size_t i = 0; i < section->field_count; i++) {
        const struct config_field *field = &section->fields[i];
        json_auto_t *fallback = config_field_default(field);
        json_auto_t *normal = NULL;
        struct problem problem;

        if (field->section)
            assert_defaults_are_normal(field->section);
        if (json_is_null(fallback))
            continue;
        assert_int_equal(config_normalise_field(&normal, fallback, field, &problem), 0);
        assert_same_json(normal, fallback);
    }
}

static void every_default_obeys_its_own_field(void **state)
{
    (void)state;
    assert_defaults_are_normal(&config_top_section);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_spelling_gives_the_clean_result),
        cmocka_unit_test(normal_configs_and_their_defaults_load_again_unchanged),
        cmocka_unit_test(each_mistake_names_its_field_and_cause),
        cmocka_unit_test(a_lone_upstream_or_pool_is_blamed_from_its_own_top),
        cmocka_unit_test(text_and_lists_have_limits),
        cmocka_unit_test(every_default_obeys_its_own_field),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

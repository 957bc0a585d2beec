/* Each config that cannot work gets its one warning, and its nearest sound neighbour gets none. */
#include "admin/config/warnings.h"
#include "tests/unit/config/configs.h"

#define ROUTES(list) TOP("'routes': [" list "]")
#define ROUTE(fields) ROUTES("{'pool': 'default', " fields "}")
#define TWO(first, second) ROUTES("{'pool': 'default', " first "}, {'pool': 'default', " second "}")
#define SITE(listeners, fields)                                                                    \
    "{'listeners': [" listeners "], 'pools': {'default': {}}, " fields "}"
#define SERVING(listeners, upstream)                                                               \
    "{'listeners': [" listeners "], 'pools': {'default': {'upstreams': ['" upstream "']}}}"
#define SECURE "{'name': 's', 'address': ':443', 'tls': {'certificate': 'c', 'key': 'k'}}"
#define PLAIN "{'name': 'p', 'address': ':80'}"
#define REDIRECTING "{'name': 'p', 'address': ':80', 'redirect_to_https': true}"
#define LIMITED(count) "'upstreams': [{'address': 'h:1', 'max_requests': " count "}]"
#define ROOMS(regex)                                                                               \
    "{'listeners': [':80'], 'routes': [{'path_regex': '" regex "', 'pool': 'default'}],"           \
    "'pools': {'default': {'key': 'capture:room'}}}"

/* The config, the warning's place, and a part of its text. */
static const char *const unsound[][3] = {
    {"{'listeners': ':80', 'pools': {'web': {}}}", "pools.web", "rename it to \"default\""},
    {"{'listeners': ':80', 'pools': {'default': {}, 'api': {}}}", "pools.api", "\"pool\": \"api\""},
    {"{'listeners': ':80', 'routes': {'pool': 'a'}, 'pools': {'default': {}, 'a': {}}}",
     "pools.default", "no conditions"},

    {ROUTE("'path_prefix': '/api/*'"), "routes[0].path_prefix", "\"path_prefix\": \"/api\""},
    {ROUTE("'path': ['/a', '/api/**']"), "routes[0].path", "\"path_prefix\": \"/api\""},
    {ROUTE("'path_prefix': '/*'"), "routes[0].path_prefix", "\"path_prefix\": \"/\""},
    {ROUTE("'path_prefix': '/api/.*'"), "routes[0].path_prefix", "path_regex"},
    {ROUTE("'path_prefix': '/(a|b)'"), "routes[0].path_prefix", "path_regex"},
    {ROUTE("'path': '/*.php'"), "routes[0].path", "path_regex"},
    {ROUTE("'path': '/users/:id'"), "routes[0].path", "any segment"},
    {ROUTE("'path': '/users/{id}'"), "routes[0].path", "any segment"},
    {ROUTE("'path_regex': '^api/'"), "routes[0].path_regex", "^/"},
    {ROUTE("'path_regex': '~* php$'"), "routes[0].path_regex", "no ~"},
    {ROUTE("'path_regex': '^/a\\\\?b=1'"), "routes[0].path_regex", "query"},
    {ROUTE("'method': 'GET|POST'"), "routes[0].method", "list"},
    {ROUTE("'header': {'X-Beta': '*'}"), "routes[0].header.X-Beta", "true"},
    {ROUTE("'allow': '10.0.0.0/8', 'deny': '0.0.0.0/0'"), "routes[0].deny", "10.0.0.0/8"},
    {SITE(SECURE "," REDIRECTING, "'routes': {'listener': 'p', 'pool': 'default'}"),
     "routes[0].listener", "redirects every request"},

    {TWO("'path_prefix': ['/a', '/b']", "'path_prefix': '/b'"), "routes[1]", "routes[0]"},
    {TWO("'host': ['a.test', 'b.test']", "'host': 'b.test'"), "routes[1]", "routes[0]"},
    {TWO("'method': ['GET', 'PUT']", "'method': 'PUT'"), "routes[1]", "earlier"},
    {TWO("'header': {'a': true}", "'header': {'A': '1'}"), "routes[1]", "earlier"},
    {TWO("'client': '10.0.0.0/8'", "'client': '10.1.0.0/16'"), "routes[1]", "earlier"},
    {TWO("'path_prefix': '/api/v2'", "'path_regex': '^/api/'"), "routes[0]", "routes[1]"},
    {TWO("'path_prefix': '/a', 'method': 'GET'", "'path_regex': '^/(.*)$'"), "routes[0]", "regex"},
    {TWO("'path_regex': '.*'", "'path_regex': 'php$'"), "routes[1]", "earlier"},
    {TWO("'path_regex': '^/a'", "'path_regex': '^/a/[0-9]+$'"), "routes[1]", "earlier"},

    {ROUTE("'path_regex': '^/a/(.*)', 'rewrite': '/b/$1'"), "routes[0].rewrite", "{capture:1}"},
    {ROUTE("'path_regex': '(.)', 'request_headers': {'A': '\\\\1'}"), "routes[0].request_headers.A",
     "{capture:1}"},
    {ROUTE("'path_regex': '^/(?<id>.*)', 'rewrite': '/b/$id'"), "routes[0].rewrite",
     "{capture:id}"},
    {ROUTES("{'path': '/a', 'redirect': 'https://b.test/$request_uri'}"), "routes[0].redirect",
     "{uri}"},
    {ROUTE("'request_headers': {'A': '$http_x_id'}"), "routes[0].request_headers.A",
     "{header:x-id}"},
    {POOL("'request_headers': {'A': '$remote_addr'}"), "pools.default.request_headers.A", "{ip}"},
    {POOL("'request_headers': {'A': '%[src]'}"), "pools.default.request_headers.A", "{ip}"},
    {POOL("'request_headers': {'A': '{client_cert}'}"), "pools.default.request_headers.A",
     "client_ca_file"},
    {POOL("'key': 'capture:room'"), "pools.default.key[0]", "path_regex"},
    {ROOMS("^/(?<other>.+)"), "pools.default.key[0]", "capture:room"},
    {POOL("'key': 'cookie:a|lower'"), "pools.default.key[0]", "{cookie:a|lower}"},
    {POOL("'key': ['ip', 'cookie:sid']"), "pools.default.key[1]", "put it before"},
    {ROUTE("'rate_limit': {'requests': 1, 'key': ['ip', 'header:A']}"),
     "routes[0].rate_limit.key[1]", "never used"},

    {POOL("'key': [], 'remember': '1m'"), "pools.default.remember", "\"key\""},
    {POOL("'key': [], 'spread': 2"), "pools.default.spread", "\"key\""},
    {POOL("'remember_keys': 5"), "pools.default.remember_keys", "\"remember\""},
    {POOL("'load_floor': 2"), "pools.default.load_floor", "load_bound"},
    {POOL("'key_body_size': 5"), "pools.default.key_body_size", "json:"},
    {POOL("'key': 'uri', 'ipv6_prefix': 48"), "pools.default.ipv6_prefix", "ip in"},
    {POOL("'session_idle': '1h'"), "pools.default.session_idle", "affinity_cookie"},
    {POOL("'streams_grace': '1s'"), "pools.default.streams_grace", "close"},
    {POOL("'no_key': 'least_busy'"), "pools.default.no_key", "\"key\": []"},
    {POOL("'key': 'uri', 'affinity_cookie': true"), "pools.default.affinity_cookie", "outranks"},
    {POOL("'key': 'uri', 'remember': '1m', 'spread': 2"), "pools.default.spread", "remember"},
    {POOL("'retry_on': 503, 'attempts': 1"), "pools.default.retry_on", "attempts"},
    {POOL("'key': 'cookie:sid', 'affinity_cookie': 'sid'"), "pools.default.affinity_cookie",
     "overwrites"},
    {POOL("'affinity_cookie': {'secure': true}"), "pools.default.affinity_cookie.secure", "tls"},
    {POOL("'queue': {'size': 5}, 'upstreams': 'h:1'"), "pools.default.queue", "max_requests"},
    {POOL("'load_bound': 1.2, " LIMITED("4")), "pools.default.load_bound", "below 4"},
    {POOL("'tls': {'verify': false}, 'upstreams': 'h:1'"), "pools.default.tls", "https://"},
    {POOL("'tls': {'verify': false, 'ca_file': 'c'}, 'upstreams': 'https://h'"),
     "pools.default.tls", "ca_file"},
    {POOL("'health': {'tls': false}, 'upstreams': 'https://h'"), "pools.default.health.tls",
     "port"},
    {POOL("'health': {'status': 204, 'contains': 'a'}"), "pools.default.health.contains",
     "no body"},
    {POOL("'upstreams': 'h:443'"), "pools.default.upstreams[0]", "https://h:443"},
    {POOL("'upstreams': 'h:1,b=h:2'"), "pools.default.upstreams[0]", "its own --upstream"},
    {POOL("'upstreams': {'address': 'h:1', 'weight': 0}"), "pools.default.upstreams", "503"},
    {POOL("'upstreams': {'address': 'h:1', 'backup': true, 'points': 5}"),
     "pools.default.upstreams[0]", "points"},

    {TOP("'client_ip_header': 'X-Real-IP'"), "client_ip_header", "trusted_proxies"},
    {TOP("'limits': {'connections': 5, 'connections_per_client': 6}"),
     "limits.connections_per_client", "never reached"},
    {TOP("'redis': 'h'"), "redis", "remember"},
    {TOP("'etcd': {'endpoints': 'h', 'tls': {'ca_file': 'c'}}"), "etcd.tls", "https://"},
    {TOP("'acme': {'agree_to_terms': true}"), "acme", "--domain"},
    {SITE("{'address': ':443', 'tls': {'acme': 'a.test'}}",
          "'acme': {'agree_to_terms': true, 'challenges': 'http-01'}"),
     "acme.challenges", "tls-alpn-01"},
    {TOP("'pid_file': 'a', 'access_log': 'a'"), "access_log", "pid_file"},
    {SITE(REDIRECTING, ""), "listeners[0].redirect_to_https", "no listener serves HTTPS"},
    {SITE(REDIRECTING ", ':443'", ""), "listeners[0].redirect_to_https", "without TLS"},

    {SERVING("':80'", "127.0.0.1:80"), "pools.default.upstreams[0]", "listeners[0]"},
    {SERVING("':81', ':80'", "http://localhost"), "pools.default.upstreams[0]", "listeners[1]"},
    {SERVING("'[::]:80'", "127.0.0.2:80"), "pools.default.upstreams[0]", "loop"},
    {SERVING("'127.0.0.1:80'", "0.0.0.0:80"), "pools.default.upstreams[0]", "loop"},
    {SERVING("'192.0.2.1:80'", "192.0.2.1:80"), "pools.default.upstreams[0]", "loop"},
    {SERVING("'unix:s'", "unix:s"), "pools.default.upstreams[0]", "loop"},
    {SERVING(PLAIN, "127.0.0.1:80"), "pools.default.upstreams[0]", "loop"},
    {SERVING("':80'", "localhost:9280"), "pools.default.upstreams[0]", "admin API"},
    {POOL("'health': {'port': 80}, 'upstreams': 'localhost:1'"), "pools.default.health.port",
     "itself"},
    {TOP("'etcd': {'endpoints': 'localhost:9280'}"), "etcd.endpoints", "own address"},

    {ROUTES("{'method': 'GET', 'redirect': '/login'}"), "routes[0].redirect", "back to this route"},
    {ROUTES("{'path_prefix': '/a', 'redirect': '/a/'}"), "routes[0].redirect", "loop"},
    {ROUTES("{'path_regex': 'html$', 'redirect': '/index.html'}"), "routes[0].redirect", "loop"},
    {ROUTES("{'host': 'a.test', 'redirect': 'http://a.test/b{uri}'}"), "routes[0].redirect",
     "loop"},
    {ROUTES("{'host': '*.a.test', 'redirect': 'http://www.a.test'}"), "routes[0].redirect", "loop"},
    {ROUTES("{'method': 'GET', 'redirect': 'http://127.0.0.1/'}"), "routes[0].redirect", "loop"},
    {ROUTES("{'method': 'GET', 'redirect': 'http://localhost:9280/'}"), "routes[0].redirect",
     "admin API"},
    {SITE(PLAIN "," SECURE, "'routes': {'host': 'a.test', 'redirect': 'https://{host}{uri}'}"),
     "routes[0].redirect", "\"listener\""},
    {SITE(REDIRECTING "," SECURE, "'routes': {'path': '/a', 'redirect': 'http://{host}/a'}"),
     "routes[0].redirect", "loop"},
};

static const char *const sound[] = {
    POOL("'affinity_cookie': true, 'key': [], 'via': false, 'no_key': 'least_busy'"),
    POOL("'key': ['cookie:sid', 'ip'], 'session_idle': '1h', 'ipv6_prefix': 48"),
    POOL("'key': ['host', 'ip'], 'affinity_cookie': true"),
    POOL("'load_bound': 1.2, 'queue': {'size': 5}, " LIMITED("16")),
    POOL("'queue': false, 'ejection': false, 'upstreams': 'https://h', 'health': {'tls': false, "
         "'port': 1}"),
    POOL("'response_headers': {'Price': '$5.00', 'Hash': '$2y$10$abc', 'A': "
         "'{path|match:(a)\\\\1$}'}"),
    "{'listeners': 'unix:s', 'pools': {'default': {'key': ['ip', 'cookie:a']}}}",
    "{'listeners': ':80', 'trusted_proxies': '10.0.0.0/8', 'client_ip_header': 'Forwarded',"
    " 'pools': {'default': {'affinity_cookie': {'secure': true}}}}",
    TOP("'redis': 'h', 'etcd': {'endpoints': 'h'}"),
    ROOMS("^/(?<room>.+)"),
    ROUTE("'path': ['/odata/$batch', '/Products(1)', '/c++'], 'rewrite': '/$metadata'"),
    ROUTE("'path_regex': '^/a(/|\\\\?|$)'"),
    ROUTE("'allow': '10.0.0.0/8', 'deny': '10.1.0.0/16', 'header': {'Accept': '*/*'}"),
    ROUTE("'method': 'PUT', 'header': {'if-none-match': '*'}"),
    TWO("'path_prefix': '/b'", "'path_prefix': ['/a', '/b']"),
    TWO("'method': 'PUT'", "'method': ['GET', 'PUT']"),
    TWO("'path_prefix': '/a'", "'path_prefix': '/a', 'method': 'GET'"),
    TWO("'header': {'A': true}", "'header': {'A': false}"),
    TWO("'header': {'A': '1'}", "'query': {'A': '1'}"),
    TWO("'path_regex': '^/a$'", "'path_prefix': '/a'"),
    TWO("'path_regex': '^/a/'", "'path_prefix': '/a'"),
    TWO("'path_regex': '^/a(?!/b)'", "'path_prefix': '/a'"),
    TWO("'path_regex': '^/a'", "'path': '/a'"),
    TWO("'path_regex': '^/a', 'method': 'GET'", "'path_prefix': '/a'"),
    TWO("'path_regex': '^/a'", "'path_prefix': '/a', 'host': 'a.test'"),
    TWO("'path_regex': '^/a'", "'path_regex': '^/a/b', 'method': 'GET'"),
    SERVING("'127.0.0.1:80'", "127.0.0.2:80"),
    SERVING("':80'", "[::1]:80"),
    SERVING("':80'", "app.test:80"),
    SERVING("':80'", "203.0.113.9:80"),
    "{'listeners': [':81', " PLAIN "], 'routes': {'listener': 'p', 'pool': 'inner'},"
    " 'pools': {'default': {'upstreams': '127.0.0.1:80'}, 'inner': {}}}",
    "{'listeners': ':80', 'admin': {'token_file': 't'}, 'routes': {'host': 'a.test', 'pool': 'a'},"
    " 'pools': {'a': {'upstreams': '127.0.0.1:9280'}}}",
    ROUTES("{'path': '/a', 'redirect': '/a/?{query}'}"),
    ROUTES("{'path_prefix': '/a', 'redirect': '/a/b'}, {'path': '/a/b', 'pool': 'default'}"),
    ROUTES("{'path': '/a', 'method': 'POST', 'redirect': {'to': '/a', 'status': 303}}"),
    ROUTES("{'host': 'a.test', 'redirect': 'https://a.test{uri}'}"),
    ROUTES("{'path_prefix': '/docs', 'redirect': 'http://docs.test{uri}'}"),
    SITE(PLAIN "," SECURE, "'routes': {'listener': 'p', 'redirect': 'https://{host}{uri}'}"),
    SITE(REDIRECTING "," SECURE, "'routes': {'host': 'a.test', 'redirect': 'https://www.a.test'}"),
    SITE(REDIRECTING, "'trusted_proxies': '10.0.0.0/8'"),
};

static void assert_warnings(const json_t *config, const char *text, size_t count, const char *place,
                            const char *part)
{
    json_auto_t *warnings = config_warnings(config, NULL, NULL);
    const char *first = json_string_value(json_array_get(warnings, 0));

    if (json_array_size(warnings) != count ||
        (count && (strncmp(first, place, strlen(place)) || first[strlen(place)] != ':' ||
                   !strstr(first, part))))
        fail_msg("%s\ngives %s", text, json_dumps(warnings, JSON_INDENT(1)));
}

/* It must also be one that can be built, and mean the same once its defaults are spelled out. */
static void assert_verdict(const char *text, size_t count, const char *place, const char *part)
{
    json_auto_t *config = normal_of(text), *filled = config_with_defaults(config, NULL);
    json_auto_t *exported = NULL;
    struct settings *settings;
    struct problem problem;

    if (config_settings_new(&settings, config, NULL, &problem))
        fail_msg("%s: %s", text, problem.message);
    settings_free(settings);
    assert_warnings(config, text, count, place, part);
    assert_int_equal(config_normalise(&exported, filled, &problem), 0);
    assert_warnings(exported, text, count, place, part);
}

static void what_cannot_work_is_named_with_its_place_and_its_fix(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(unsound); i++)
        assert_verdict(unsound[i][0], 1, unsound[i][1], unsound[i][2]);
    assert_verdict(ROUTES("{'path': '/a', 'redirect': '/b'}, {'path': '/b', 'redirect': '/a'}"), 2,
                   "routes[0].redirect", "routes[1]");
}

static void a_sound_config_gets_no_warning(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(sound); i++)
        assert_verdict(sound[i], 0, NULL, NULL);
}

static void a_pool_that_the_apis_routes_reach_is_in_use(void **state)
{
    json_auto_t *config = normal_of("{'listeners': ':80', 'pools': {'a': {'key': 'capture:1'}}}");
    json_auto_t *in_force = json_of("{'routes': [{'path_regex': '(.)', 'pool': 'a'}]}");
    json_auto_t *warnings = config_warnings(config, NULL, in_force);

    (void)state;
    assert_int_equal(json_array_size(warnings), 0);
}

static void many_warnings_are_counted(void **state)
{
    json_auto_t *config = normal_of(POOL(""));
    json_t *pools = json_object_get(config, "pools");
    char name[DECIMAL_MAX];

    (void)state;
    for (unsigned i = 0; i < CONFIG_WARNINGS_MAX + 7; i++) {
        snprintf(name, sizeof(name), "p%u", i);
        json_object_set(pools, name, json_object_get(pools, "default"));
    }

    json_auto_t *warnings = config_warnings(config, NULL, NULL);
    assert_int_equal(json_array_size(warnings), CONFIG_WARNINGS_MAX + 1);
    assert_string_equal(json_string_value(json_array_get(warnings, CONFIG_WARNINGS_MAX)),
                        "and 7 more warnings");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_cannot_work_is_named_with_its_place_and_its_fix),
        cmocka_unit_test(a_sound_config_gets_no_warning),
        cmocka_unit_test(a_pool_that_the_apis_routes_reach_is_in_use),
        cmocka_unit_test(many_warnings_are_counted),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* From a config to the route that a request takes, its guards and its target. */
#include "lb/base/block.h"
#include "lb/routing/edits.h"
#include "tests/unit/config/configs.h"

#define ROUTES(list) TOP("'routes': [" list "]")
#define ROUTE(name, fields) "{'name': '" name "', 'pool': 'default', " fields "},"
#define INSIDE "10.0.0.1"

struct table {
    struct settings *settings;
    struct routes routes;
};

/* `request` is "METHOD HOST TARGET", and then any of "Name:value", "@listener" and "<client". */
struct example {
    const char *request;
    const char *outcome; /* the route's name or "none", then a fault's name or an edited target */
};

static struct table table_of_json(json_t *normal)
{
    struct table table;
    struct problem problem;

    if (config_settings_new(&table.settings, normal, NULL, &problem))
        fail_msg("%s: %s", problem.field, problem.message);
    assert_int_equal(routes_init(&table.routes, table.settings), 0);
    return table;
}

static void table_free(struct table *table)
{
    routes_deinit(&table->routes);
    settings_free(table->settings);
    block_cache_clear();
}

static void read_request(const struct table *table, struct span rest, struct head *request,
                         struct ip *client, uint64_t *listener)
{
    request->method = span_cut(&rest, ' ');
    request->authority = span_cut(&rest, ' ');
    request->target = span_cut(&rest, ' ');
    while (rest.len) {
        struct span word = span_cut(&rest, ' ');

        if (word.ptr[0] == '<') {
            assert_true(ip_parse(client, span_after(word, 1)));
        } else if (word.ptr[0] == '@') {
            *listener = table->settings->listeners[word.ptr[1] - '0'].id;
        } else {
            struct span name = span_cut(&word, ':');

            assert_int_equal(head_add(request, name, word), 0);
        }
    }
}

static void check(const struct table *table, struct example example)
{
    struct head *request = head_new(0, 0);
    struct ip client = {AF_INET, {192, 0, 2, 1}};
    struct regex_budget budget = {0};
    struct route_query query = {request, &client, 0, &budget};
    struct route_match match;
    char outcome[256];

    read_request(table, span_of(example.request), request, &client, &query.listener);
    routes_match(&match, &table->routes, &query);

    struct template_input input = {request, &client, .captures = &match.captures};
    struct span target = request->target, more = SPAN("");
    if (match.fault == FAULT_NONE)
        match.fault = edit_target(&target, &match, &input, request, &match.detail);
    if (match.fault != FAULT_NONE)
        more = span_of(fault_name(match.fault));
    else if (!span_equal(target, request->target))
        more = target;
    snprintf(outcome, sizeof(outcome), "%s%s%.*s", match.route ? match.route->name : "none",
             more.len ? " " : "", (int)more.len, more.ptr);
    if (strcmp(outcome, example.outcome))
        fail_msg("%.200s gives %s, not %s", example.request, outcome, example.outcome);
    head_free(request);
}

/* Tries each rotation of the list if its order is not to matter. */
static void check_all(const char *config, const struct example *examples, bool in_any_order)
{
    json_auto_t *normal = normal_of(config);
    json_t *list = json_object_get(normal, "routes");

    for (size_t turn = 0; turn < (in_any_order ? json_array_size(list) : 1); turn++) {
        struct table table = table_of_json(normal);

        for (const struct example *example = examples; example->request; example++)
            check(&table, *example);
        table_free(&table);
        json_array_append(list, json_array_get(list, 0));
        json_array_remove(list, 0);
    }
}

/* clang-format off */

static void the_host_decides_first_and_then_the_longest_prefix(void **state)
{
    (void)state;
    check_all(ROUTES(ROUTE("0", "'path_prefix': '/api'")
                     ROUTE("1", "'path_prefix': '/api/v2/'")
                     ROUTE("2", "'host': '*.example.com'")
                     ROUTE("3", "'host': '*.img.example.com'")
                     ROUTE("4", "'host': 'img.example.com', 'path_prefix': '/big'")
                     ROUTE("5", "'host': '[::1]'")
                     ROUTE("6", "'host': ['a', 'b'], 'path_prefix': ['/x', '/api/v2/y']")),
              (const struct example[]){
        {"GET x /api", "0"}, {"GET x /api?a=/b", "0"}, {"GET  /api/users", "0"},
        {"GET x /api;v=1", "0"}, {"GET x /api/v2", "0"}, {"GET x /api/v2/x", "1"},
        {"GET x /api/w", "0"}, {"GET x /api/../x", "0"}, {"GET x /apiary", "none"},
        {"GET x /API", "none"}, {"GET x //api", "none"}, {"GET x /%61pi", "none"},
        {"GET example.com /", "none"}, {"GET badexample.com /", "none"},
        {"GET a.b.example.com /api/v2/x", "2"}, {"OPTIONS www.example.com *", "2"},
        {"GET img.example.com /small", "2"}, {"GET eu.img.example.com /big", "3"},
        {"GET far.longer.than.any.other.img.example.com /big", "3"},
        {"GET IMG.Example.com.:8080 /big/1", "4"}, {"GET [::1]:80 /api", "5"},
        {"GET a /x", "6"}, {"GET b /api/v2/y/1", "6"}, {"GET b /api/v2/z", "1"}, {0}}, true);
}

static void a_path_goes_before_a_regex_and_that_before_a_prefix(void **state)
{
    (void)state;
    check_all(ROUTES(ROUTE("path", "'path': ['/a/b.png', '/']")
                     ROUTE("regex", "'path_regex': '[.]png$'")
                     ROUTE("posted", "'path_regex': '^/a/c', 'method': 'POST'")
                     ROUTE("prefix", "'path_prefix': '/a/c.png', 'method': 'GET'")
                     ROUTE("host", "'host': 'h'")),
              (const struct example[]){
        {"GET x /a/b.png?q", "path"}, {"GET x /", "path"}, {"GET x /a/b.png/", "none"},
        {"GET x /a/c.png", "regex"}, {"GET x /a?.png", "none"}, {"POST x /a/c.png", "posted"},
        {"GET x /a/c.png/1", "prefix"}, {"GET h /a/b.png", "host"}, {0}}, true);
}

static void the_most_conditions_win_and_then_the_first_listed(void **state)
{
    (void)state;
    check_all("{'listeners': [{'name': 'web', 'address': ':0'}, {'name': 'ops', 'address': ':0'}],"
              "'pools': {'default': {}}, 'routes': ["
              ROUTE("plain", "'path_prefix': '/'")
              ROUTE("b", "'header': {'X-B': ['1', 'off']}")
              ROUTE("a", "'header': {'X-A': '1'}")
              ROUTE("a2", "'header': {'X-A': '2'}")
              ROUTE("a+q", "'header': {'X-A': '1'}, 'query': {'debug': true}")
              ROUTE("q", "'query': {'v': 'a b'}")
              ROUTE("ops", "'listener': 'ops'")
              ROUTE("writes", "'method': ['post', 'PUT']")
              ROUTE("office", "'client': ['10.0.0.0/8', '::1']")
              ROUTE("anonymous", "'path': '/me', 'header': {'Authorization': false}")
              ROUTE("port", "'header': {'Host': 'x:81'}")
              ROUTE("short", "'path_regex': '^/r'")
              ROUTE("long", "'path_regex': '^/rooms/'") "]}",
              (const struct example[]){
        {"GET x /", "plain"}, {"GET x / x-a:1", "a"}, {"GET x / X-A:11", "plain"},
        {"GET x / X-A:3 X-A:2", "a2"}, {"GET x / X-A:2 X-A:1", "a"}, {"GET x / X-A:1 X-B:off", "b"},
        {"GET x /?a&debug X-B:1 X-A:1", "a+q"}, {"GET x /?debugs=1 X-A:1", "a"},
        {"GET x /?v=a+b", "q"}, {"GET x /?v=1&%76=a%20b", "q"}, {"GET x /?v=a", "plain"},
        {"GET x / @0", "plain"}, {"PUT x / @1", "ops"}, {"POST x /", "writes"},
        {"GET x / <" INSIDE, "office"}, {"GET x / <::1", "office"}, {"GET x /me", "anonymous"},
        {"GET x /me Authorization:1", "plain"}, {"GET x:81 /", "port"},
        {"GET x /rooms/1", "short"}, {0}}, false);
}

static void every_reading_meets_its_guard(void **state)
{
#define ONLY_INSIDE "'allow': '" INSIDE "', "
    (void)state;
    check_all(ROUTES(ROUTE("admin", ONLY_INSIDE "'path_prefix': '/admin'")
                     ROUTE("open", "'path_prefix': '/admin/open'")
                     ROUTE("wiki", "'path_prefix': '/Admin'")
                     ROUTE("exact", ONLY_INSIDE "'path': '/metrics'")
                     ROUTE("folder", ONLY_INSIDE "'path_prefix': '/Private/'")
                     ROUTE("escaped", ONLY_INSIDE "'path_prefix': ['/caf%c3%a9', '/%7Eme']")
                     "{'name': 'php', 'path_regex': '[.]php$', 'respond': {'status': 404}}"),
              (const struct example[]){
        {"GET x /admin", "admin forbidden"}, {"GET x //admin", "admin forbidden"},
        {"GET x /%61dmin/x", "admin forbidden"}, {"GET x /x/..;/admin", "admin forbidden"},
        {"GET x /admin/open/../x", "admin forbidden"}, {"GET x /admin/../x", "admin forbidden"},
        {"GET x /%61dmin/../x", "admin forbidden"}, {"GET x /x%2f..%2fadmin", "admin forbidden"},
        {"GET x /x\\..\\admin", "admin forbidden"}, {"GET x /%2561dmin", "admin forbidden"},
        {"GET x /admin%3fx", "admin forbidden"},
        {"GET x /admin%00.png", "admin forbidden"}, {"GET x //host/admin", "admin forbidden"},
        {"GET x /x/../admin/%2e%2e/y", "admin forbidden"}, {"GET x /;/admin", "admin forbidden"},
        {"GET x /./admin//../x", "admin forbidden"}, {"GET x /../../admin", "admin forbidden"},
        {"GET x /%61dmin/OPEN", "admin forbidden"}, {"GET x /admin/%6fpen", "admin forbidden"},
        {"GET x /metrics/", "exact forbidden"}, {"GET x /metrics;x", "exact forbidden"},
        {"GET x /metrics\xa0", "exact forbidden"}, {"GET x /a.php\x85\xa0", "php"},
        {"GET x /METRICS", "exact forbidden"}, {"GET x /private", "folder forbidden"},
        {"GET x /caf%C3%A9", "escaped forbidden"}, {"GET x /caf\xc3\xa9/1", "escaped forbidden"},
        {"GET x /~me", "escaped forbidden"}, {"GET x /a.ph%70", "php"}, {"GET x /a.php;x", "php"},
        {"GET x /a.php/", "php"}, {"GET x /a.php/.", "php"},
        {"GET x //admin <" INSIDE, "none"}, {"GET x /admin/x <" INSIDE, "admin"},
        {"GET x /admin/open/A%20b;c", "open"}, {"GET x /Admin/x", "wiki"},
        {"GET x /administrator", "none"}, {"GET x /x/admin", "none"}, {"GET x /metrics/x", "none"},
        {"GET x /x?/../admin", "none"}, {"GET x /a%2Fb//c/../d;e", "none"},
        {"GET x //a\\b;c/./%5c%3b/%2f/../%252e/%2e%2e//%00/..;/\\", "none bad_request"},
        {0}}, true);
}

static void a_route_that_leads_elsewhere_hides_no_guard(void **state)
{
    (void)state;
    check_all("{'listeners': [':80'], 'pools': {'default': {'upstreams': ['10.0.0.1:80']},"
              "'files': {'upstreams': ['10.0.0.2:80']}}, 'routes': ["
                     ROUTE("admin", ONLY_INSIDE "'path_prefix': '/admin'")
                     "{'name': 'slash', 'path': '/admin', 'redirect': '/admin/'},"
                     "{'name': 'ping', 'path_regex': '^/admin/ping', 'respond': {'body': 'ok'}},"
                     "{'name': 'files', 'path_prefix': '/admin/files', 'pool': 'files'},"
                     "{'name': 'open', 'path_prefix': '/admin/open', 'pool': 'default'}]}",
              (const struct example[]){
        {"GET x /admin", "slash /admin/"}, {"GET x //admin", "admin forbidden"},
        {"GET x /%61dmin", "admin forbidden"}, {"GET x /ADMIN/", "admin forbidden"},
        {"GET x /admin/ping", "ping"}, {"GET x /x/../admin/ping", "admin forbidden"},
        {"GET x /admin/files/A%20b", "files"}, {"GET x //admin/files/a", "admin forbidden"},
        {"GET x /%61dmin/open/a", "none"}, {"GET x //admin <" INSIDE, "none"}, {0}}, true);
}

static void a_route_that_only_matches_loosely_hides_no_guard(void **state)
{
    (void)state;
    check_all(ROUTES(ROUTE("admin", ONLY_INSIDE "'path_prefix': '/admin/'")
                     ROUTE("door", "'path': '/admin'")
                     ROUTE("small", "'path': '/admin/form', 'max_body': 10")
                     ROUTE("open", "'path_prefix': ['/', '/admin/Open/']")
                     ROUTE("metrics", ONLY_INSIDE "'path': '/metrics'")
                     ROUTE("loud", "'path': '/METRICS'")),
              (const struct example[]){
        {"GET x /admin", "door"}, {"GET x /ADMIN/", "admin forbidden"},
        {"GET x /admin/form", "small"}, {"GET x /ADMIN/form/", "admin forbidden"},
        {"GET x /admin/Open/A", "open"}, {"GET x /ADMIN/open", "admin forbidden"},
        {"GET x /METRICS", "loud"}, {"GET x /metrics/", "metrics forbidden"},
        {"GET x /ADMIN/ <" INSIDE, "open"}, {"GET x /Other", "open"}, {0}}, true);
    check_all(ROUTES(ROUTE("admin", ONLY_INSIDE "'path_prefix': '/admin'")
                     ROUTE("wiki", "'path_regex': '^/[A-Z]'")
                     ROUTE("images", "'path_regex': '[.]png$'")
                     ROUTE("post", ONLY_INSIDE "'path': '/form', 'method': 'POST'")
                     ROUTE("form", "'path': ['/form', '/form/']")
                     ROUTE("api", ONLY_INSIDE "'path_regex': '^/api/'")
                     ROUTE("health", "'path': '/api/health/'")),
              (const struct example[]){
        {"GET x /Admin/users", "admin forbidden"}, {"GET x /Page", "wiki"},
        {"GET x /admin/Logo.png", "images"}, {"POST x /form/", "post forbidden"},
        {"GET x /form/", "form"}, {"GET x /api/health/", "health"},
        {"GET x /api/health", "api forbidden"}, {0}}, true);
}

static void no_spelling_of_a_host_gets_past_its_guard(void **state)
{
    (void)state;
    check_all(ROUTES(ROUTE("inside", ONLY_INSIDE "'host': ['internal.test', '*.corp']")),
              (const struct example[]){
        {"GET INTERNAL.test.:81 /", "inside forbidden"}, {"GET a.corp. /", "inside forbidden"},
        {"GET internal.test.. /", "none bad_request"}, {"GET a.corp.. /", "none bad_request"},
        {"GET internal%2etest /", "none bad_request"}, {"GET %69nternal.test /", "none bad_request"},
        {"GET .internal.test /", "none bad_request"}, {"GET internal.test;x /", "none bad_request"},
        {"GET a_b-1.test. /", "none"}, {"GET [::1]:80 /", "none"}, {"GET  /", "none"}, {0}}, false);
    check_all(ROUTES(ROUTE("plain", "'host': 'a.test'") ROUTE("b", "'path': '/b', 'allow': []")),
              (const struct example[]){{"GET a%2etest.. /", "none"}, {0}}, false);
}

static void what_is_let_through_a_refusal_of_all_stays_open(void **state)
{
    (void)state;
    check_all(ROUTES("{'name': 'all', 'respond': {'status': 404}},"
                     ROUTE("files", "'path_regex': '^/Files/[^/]+[.]png$'")
                     ROUTE("home", "'path_prefix': '/%7Eme/'")
                     ROUTE("docs", "'path': ['/', '/Docs/']")),
              (const struct example[]){
        {"GET x /Files/A%20%23%c3%a9.png", "files"}, {"GET x /Files/..%2Fa.png", "all"},
        {"GET x /%7Eme/", "home"}, {"GET x /%7Eme/../x", "all"}, {"GET x /Docs/", "docs"},
        {"GET x /", "docs"}, {"GET x /docs", "all"}, {0}}, true);
}

static void a_regex_that_gives_up_opens_no_guard(void **state)
{
#define MANY "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
    (void)state;
    check_all(ROUTES(ROUTE("guard", "'path_regex': '^/g/(a|aa)+$', 'allow': []")
                     ROUTE("plain", "'path_regex': '^/p/(a|aa)+$', 'method': 'GET'")
                     ROUTE("next", "'path_regex': '!', 'header': {'A': true}")),
              (const struct example[]){
        {"GET x /g/" MANY "!", "none bad_request"}, {"GET x /p/" MANY "!", "none"},
        {"GET x /p/" MANY "! A:1", "none bad_request"}, {0}}, false);
}

static void targets_are_edited(void **state)
{
    (void)state;
    check_all(ROUTES(ROUTE("strip", "'path_prefix': ['/api', '/v1/'], 'strip_prefix': true")
                     ROUTE("room", "'path_regex': '^/rooms/(?<room>[^/]+)',"
                                   "'rewrite': '/v2/{capture:room}'")
                     ROUTE("find", "'path': '/find', 'rewrite': '/search?q={query:for}'")
                     "{'name': 'old', 'host': 'old', 'redirect': 'https://new{uri}'}"),
              (const struct example[]){
        {"GET x /api/a%2Fb//c?d", "strip /a%2Fb//c?d"}, {"GET x /api", "strip /"},
        {"GET x /api?a", "strip /?a"}, {"GET x /api;v=1/a", "strip /;v=1/a"},
        {"GET x /v1/a", "strip /a"}, {"GET x /api//host/a", "strip /host/a"},
        {"GET x /api/a/../b", "strip /a/../b"}, {"GET x /api/../a", "strip bad_request"},
        {"GET x /api/a/%2e%2e/..;/b", "strip bad_request"}, {"GET x /api/?/../..", "strip /?/../.."},
        {"GET x /rooms/7/x?a=1", "room /v2/7?a=1"}, {"GET x /rooms/..", "room bad_request"},
        {"GET x /find?for=a%26b&c", "find /search?q=a%26b"},
        {"GET old /a?b", "old https://new/a?b"}, {0}}, true);
}

static const struct {
    const char *config, *field, *message;
} mistakes[] = {
    {ROUTES("{}"), "routes[0].pool", "\"redirect\" or \"respond\""},
    {ROUTES(ROUTE("r", "'redirect': '/'")), "routes[0].redirect", "along with \"pool\""},
    {ROUTES(ROUTE("r", "'path': '/', 'path_prefix': '/'")), "routes[0].path_prefix", "\"path\""},
    {ROUTES(ROUTE("r", "'path_regex': '('")), "routes[0].path_regex", "offset 1"},
    {ROUTES(ROUTE("r", "'host': []")), "routes[0].host", "empty"},
    {ROUTES(ROUTE("r", "'listener': 'x'")), "routes[0].listener", "no listener named \"x\""},
    {ROUTES(ROUTE("r", "'method': 'GET,PUT'")), "routes[0].method", "several values"},
    {ROUTES(ROUTE("r", "'method': 'GET/'")), "routes[0].method", "a method"},
    {ROUTES(ROUTE("r", "'header': {'a b': true}")), "routes[0].header.\"a b\"", "of a header"},
    {ROUTES(ROUTE("r", "'allow': ['office']")), "routes[0].allow[0]", "a network"},
    {ROUTES(ROUTE("r", "'max_body': '1 ton'")), "routes[0].max_body", "size"},
    {ROUTES(ROUTE("r", "'strip_prefix': true")), "routes[0].strip_prefix", "\"path_prefix\""},
    {ROUTES(ROUTE("r", "'rewrite': '/{capture:x}'")), "routes[0].rewrite", "capture"},
    {ROUTES(ROUTE("r", "'method': 'GET'") ROUTE("s", "'method': ['get']")), "routes[1]", "routes[0]"},
    {ROUTES("{'redirect': {'to': '/', 'status': 304}}"), "routes[0].redirect.status", "307"},
    {ROUTES("{'redirect': '/', 'rewrite': '/'}"), "routes[0].rewrite", "with \"pool\""},
    {ROUTES("{'respond': {'status': 204, 'body': 'x'}}"), "routes[0].respond.body", "204"},
    {ROUTES("{'respond': {'body': '', 'file': 'x'}}"), "routes[0].respond.file", "\"body\""},
    {ROUTES("{'respond': {'file': '/dev/zero'}}"), "routes[0].respond.file", "regular file"},
    {ROUTES(ROUTE("r", "'request_headers': {'+content-length': '1'}")),
     "routes[0].request_headers.+content-length", "frame"},
    {ROUTES(ROUTE("r", "'request_headers': {'Host': null}")),
     "routes[0].request_headers.Host", "only be set"},
    {ROUTES(ROUTE("r", "'request_headers': {'A': '1', 'a': '2'}")),
     "routes[0].request_headers.a", "letter case"},
    {ROUTES(ROUTE("r", "'response_headers': {'A': '1\\r\\nB: 2'}")),
     "routes[0].response_headers.A", "control characters"},
    {ROUTES(ROUTE("r", "'response_headers': {'A': '{nothing}'}")),
     "routes[0].response_headers.A", "nothing"},
    {ROUTES(ROUTE("r", "'rate_limit': {'per': '1m'}")), "routes[0].rate_limit.requests", "required"},
    {ROUTES(ROUTE("r", "'rate_limit': {'requests': 1, 'per': '1d', 'burst': 400}")),
     "routes[0].rate_limit.burst", "366 days"},
    {ROUTES(ROUTE("r", "'rate_limit': {'requests': 1, 'key': ['ip', 'json:/user']}")),
     "routes[0].rate_limit.key[1]", "before its body"},
    {ROUTES(ROUTE("r", "'rate_limit': {'requests': 1, 'key': 'capture:1'}")),
     "routes[0].rate_limit.key[0]", "capture"},
    {TOP("'error_pages': {'200': 'x'}"), "error_pages.200", "400 to 599"},
    {TOP("'error_pages': {'502': '/nowhere/x'}"), "error_pages.502", "No such file"},
    {"{'listeners': [{'name': 'a', 'address': ':1'}, {'name': 'a', 'address': ':2'}],"
     "'pools': {'default': {}}}", "listeners[1].name", "listeners[0]"},
};

/* clang-format on */

static void mistakes_are_named(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(mistakes); i++) {
        json_auto_t *given = json_of(mistakes[i].config), *normal = NULL;
        struct settings *settings = NULL;
        struct problem problem = {0};
        int error = config_normalise(&normal, given, &problem);

        assert_int_equal(error ? error : config_settings_new(&settings, normal, NULL, &problem),
                         -EINVAL);
        assert_problem(&problem, mistakes[i].field, mistakes[i].message);
    }
}

/* A search that went through them one by one would use up its work, and refuse the request. */
static void ten_thousand_routes_of_each_kind_are_found(void **state)
{
    static const char *const kinds[][2] = {
        {"'path_prefix': '/p/%u'", "GET x /p/%u/a"},
        {"'path_regex': '^/r/%u/([a-z]+)$'", "GET x /r/%u/a"},
        {"'host': 'h%u.test'", "GET h%u.test /"},
        {"'query': {'tenant': 't%u'}", "GET x /" MANY MANY MANY MANY "?tenant=t%u"},
    };
    json_auto_t *normal = normal_of(ROUTES(""));
    char fields[512], text[1024];

    (void)state;
    for (unsigned i = 0; i < 40000; i++) {
        snprintf(fields, sizeof(fields), kinds[i % 4][0], i);
        snprintf(text, sizeof(text), "{'name': '%u', 'pool': 'default', %s}", i, fields);
        json_array_append_new(json_object_get(normal, "routes"), json_of(text));
    }
    struct table table = table_of_json(normal);
    for (unsigned i = 0; i < 40000; i++) {
        snprintf(text, sizeof(text), kinds[i % 4][1], i);
        snprintf(fields, sizeof(fields), "%u", i);
        check(&table, (struct example){text, fields});
    }
    table_free(&table);
}

static void other_routes_may_name_only_the_files_of_the_config(void **state)
{
    json_auto_t *config = json_of("{'routes': [{'respond': {'file': 'a'}}], 'error_pages': "
                                  "{'503': 'b'}, 'admin': {'token_file': 'c'}}");
    json_auto_t *known = json_of("[{'respond': {'file': 'b'}}, {'respond': {'file': 'a'}}, {}]");
    json_auto_t *secret = json_of("[{}, {'respond': {'file': 'c'}}]");
    struct problem problem = {0};

    (void)state;
    assert_int_equal(config_check_route_files(known, config, &problem), 0);
    assert_int_equal(config_check_route_files(secret, config, &problem), -EINVAL);
    assert_problem(&problem, "routes[1].respond.file", "only the config file");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_host_decides_first_and_then_the_longest_prefix),
        cmocka_unit_test(a_path_goes_before_a_regex_and_that_before_a_prefix),
        cmocka_unit_test(the_most_conditions_win_and_then_the_first_listed),
        cmocka_unit_test(every_reading_meets_its_guard),
        cmocka_unit_test(a_route_that_leads_elsewhere_hides_no_guard),
        cmocka_unit_test(a_route_that_only_matches_loosely_hides_no_guard),
        cmocka_unit_test(no_spelling_of_a_host_gets_past_its_guard),
        cmocka_unit_test(what_is_let_through_a_refusal_of_all_stays_open),
        cmocka_unit_test(a_regex_that_gives_up_opens_no_guard),
        cmocka_unit_test(targets_are_edited),
        cmocka_unit_test(mistakes_are_named),
        cmocka_unit_test(ten_thousand_routes_of_each_kind_are_found),
        cmocka_unit_test(other_routes_may_name_only_the_files_of_the_config),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

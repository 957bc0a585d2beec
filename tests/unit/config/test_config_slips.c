/* The usual slips are answered with what to write instead. */
#include "admin/process/command_line.h"
#include "tests/unit/config/configs.h"

static void another_format_is_recognised(void **state)
{
    static const char *const cases[][2] = {
        {"# ringlb\n\nlisteners:\r\n  - :8080\r\n", "like YAML"},
        {"---\nlisteners: [':80']", "like YAML"},
        {"\xef\xbb\xbfworkers: 2", "like YAML"},
        {"- a\n- b", "like YAML"},
        {"[pools.default]\nkey = 'ip'", "like TOML"},
        {"[[listeners]]\n", "like TOML"},
        {"workers = 2", "like TOML"},
        {"upstream app {\n server h:1;\n}", "like an nginx config"},
        {"worker_processes auto;", "like an nginx config"},
        {"global\n  maxconn 5", "like an HAProxy config"},
        {"example.com {\n reverse_proxy h:1\n}", "like a Caddyfile"},
        {"\"listeners\": [\":80\"]", "outer braces"},
        {"{listeners: []}", "double quotes"},
        {"{\"via\": False}", "true, false or null"},
        {"```json\n{}\n```", "remove the lines"},
        {"{\"weight\": NaN}", "write a number"},
        {"[1, 2", "expected"},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        json_t *value;
        struct problem problem;

        assert_int_equal(config_read_text(&value, span_of(cases[i][0]), &problem), -EBADMSG);
        assert_problem(&problem, "", cases[i][1]);
    }
}

static void a_field_or_a_value_out_of_place_is_shown_its_place(void **state)
{
    static const char *const cases[][3] = {
        {TOP("'upstreams': ['h:1']"), "upstreams", "\"pools\": {\"default\": {\"upstreams\": ["},
        {TOP("'health': '/'"), "health", "\"pools\": {\"default\": {\"health\": "},
        {TOP("'port': 80"), "port", "\"listeners\": [\":8080\"]"},
        {TOP("'token_file': 't'"), "token_file", "at admin.token_file"},
        {TOP("'timeout': {}"), "timeout", "did you mean \"timeouts\""},
        {POOL("'servers': []"), "pools.default.servers", "\"upstreams\""},
        {POOL("'weight': 2"), "pools.default.weight", "at upstreams[].weight"},
        {POOL("'trusted_proxies': []"), "pools.default.trusted_proxies", "top level"},
        {POOL("'upstreams': {'url': 'h:1'}"), "pools.default.upstreams.url", "\"address\""},
        {"{'listeners': ':80', 'pools': {'upstreams': ['h:1']}}", "pools.upstreams",
         "under its name"},
        {"{'listeners': ':80', 'pools': [{}]}", "pools", "under its name"},
        {"{'listeners': [8080], 'pools': {'a': {}}}", "listeners[0]", "\":8080\""},
        {"{'listeners': {'address': 8080}, 'pools': {'a': {}}}", "listeners.address", "\":8080\""},
        {TOP("'admin': 9280"), "admin", "\"127.0.0.1:9280\""},
        {POOL("'upstreams': [9001]"), "pools.default.upstreams[0]", "\"127.0.0.1:9001\""},
        {POOL("'upstreams': [':9001']"), "pools.default.upstreams[0].address",
         "\"127.0.0.1:9001\""},
        {POOL("'upstreams': ['a=9001']"), "pools.default.upstreams[0].address",
         "\"a=127.0.0.1:9001\""},
        {POOL("'upstreams': 'h:1, h:2'"), "pools.default.upstreams", "[\"h:1\", \"h:2\"]"},
        {POOL("'upstreams': {'address': 'h:1,h:2'}"), "pools.default.upstreams.address",
         "of its own"},
        {POOL("'upstreams': 'my host:1'"), "pools.default.upstreams.address", "is not an address"},
        {POOL("'key': 'cookie:sid,ip'"), "pools.default.key", "[\"cookie:sid\", \"ip\"]"},
        {TOP("'trusted_proxies': '10.0.0.0/8 ::1'"), "trusted_proxies",
         "[\"10.0.0.0/8\", \"::1\"]"},
        {TOP("'routes': {'path_prefix': '^/a'}"), "routes.path_prefix", "path_regex"},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        json_auto_t *given = json_of(cases[i][0]);
        json_t *normal;
        struct problem problem;

        assert_int_equal(config_normalise(&normal, given, &problem), -EINVAL);
        assert_problem(&problem, cases[i][1], cases[i][2]);
    }
}

static void a_command_line_is_told_what_to_type(void **state)
{
    static const char *const cases[][3] = {
        {"--upstream a=h:1,b=h:2", "--upstream", "--upstream a=h:1 --upstream b=h:2"},
        {"--upstream h:1,h:2", "--upstream", "--upstream h:1 --upstream h:2"},
        {"--upstream h:1 h:2", "", "--upstream h:2"},
        {"--upstream 1,2", "--upstream", "--upstream 127.0.0.1:1 --upstream 127.0.0.1:2"},
        {"--upstream 9001", "--upstream", "\"127.0.0.1:9001\""},
        {"--listen :80,:81", "--listen", "--listen :80 --listen :81"},
        {"--key cookie:sid,ip", "--key", "--key cookie:sid --key ip"},
        {"--domain a.test,b.test", "--domain", "repeat the flag"},
        {"-s reload", "", "ringlb ctl reload"},
        {"-t", "", "ringlb check FILE"},
        {"-c lb.json", "", "--config FILE"},
        {"--port=80", "", "--listen :8080"},
        {"--upstreams h:1", "", "nearest is --upstream"},
        {"-listen :80", "", "nearest is --listen"},
        {"--config lb.json check", "", "first word"},
        {"stop", "", "SIGTERM"},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        char *argv[8] = {0}, *copy = strdup(cases[i][0]), *rest = copy;
        struct command_line line;
        struct problem problem;
        json_t *config;

        for (size_t j = 0; (argv[j] = strtok_r(rest, " ", &rest));)
            j++;

        int error = command_line_init(&line, argv, 0, false, &problem);
        if (!error)
            error = config_load(&config, NULL, line.flags, line.flag_count, &problem);
        assert_int_equal(error, -EINVAL);
        assert_problem(&problem, cases[i][1], cases[i][2]);
        command_line_deinit(&line);
        free(copy);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(another_format_is_recognised),
        cmocka_unit_test(a_field_or_a_value_out_of_place_is_shown_its_place),
        cmocka_unit_test(a_command_line_is_told_what_to_type),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

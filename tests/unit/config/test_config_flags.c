/* The flags that stand for more than one field. Nothing here binds a port or reaches a CA. */
#include <unistd.h>

#include "admin/process/command_line.h"
#include "tests/unit/config/configs.h"

#define DOMAIN "--domain a.test --agree-to-terms "
#define HTTPS(address) "{'address': '" address "', 'tls': {'acme': 'a.test'}}"
#define HTTP(address) "{'address': '" address "', 'redirect_to_https': true}"
#define SITE(listeners)                                                                            \
    "{'listeners': [" listeners "], 'acme': {'agree_to_terms': true}, 'pools': {'default': {}}}"

/* `file` is the config's text, or NULL. */
static int load(json_t **out, const char *file, const char *words, struct problem *problem)
{
    char path[] = "/tmp/ringlb-flags-XXXXXX", *argv[32] = {0}, *copy = strdup(words), *rest = copy;
    struct command_line line;

    for (size_t i = 0; (argv[i] = strtok_r(rest, " ", &rest));)
        i++;
    if (file) {
        json_auto_t *config = json_of(file);
        int fd = mkstemp(path);

        assert_int_equal(json_dumpfd(config, fd, 0), 0);
        close(fd);
    }

    int error = command_line_init(&line, argv, 0, false, problem);
    if (!error)
        error = config_load(out, file ? path : NULL, line.flags, line.flag_count, problem);
    if (file)
        unlink(path);
    command_line_deinit(&line);
    free(copy);
    return error;
}

static void flags_mean_what_a_file_would_say(void **state)
{
    static const char *const cases[][3] = {
        {NULL, "--listen :80 --affinity-cookie --health --remember 30m",
         POOL("'affinity_cookie': true, 'health': true, 'remember': '30m'")},
        {NULL, "--affinity-cookie lb --health=/up --listen :80",
         POOL("'affinity_cookie': 'lb', 'health': '/up'")},
        {NULL, "--listen :80 --affinity-cookie --key none --via off",
         POOL("'affinity_cookie': true, 'key': [], 'via': false")},
        {POOL("'key': 'uri', 'via': false"), "--key None --via on", POOL("'key': [], 'via': true")},
        {NULL, "--listen :80 --key cookie:sid --key none", POOL("'key': 'cookie:sid'")},
        {NULL, "--listen :80 --shutdown-delay 5s", TOP("'timeouts': {'shutdown_delay': '5s'}")},
        {POOL("'affinity_cookie': {'secure': true}, 'health': {'path': '/a', 'rise': 5}"),
         "--affinity-cookie __Host-lb --health /b",
         POOL("'affinity_cookie': {'name': '__Host-lb', 'secure': true},"
              "'health': {'path': '/b', 'rise': 5}")},
        {POOL("'affinity_cookie': 'off', 'health': '/a'"), "--affinity-cookie --health",
         POOL("'affinity_cookie': true, 'health': '/a'")},
        {POOL("'health': '/a', 'remember': '1h'"), "--health off --remember off",
         POOL("'health': false, 'remember': false")},
        {NULL, DOMAIN, SITE(HTTPS(":443") "," HTTP(":80"))},
        {POOL(""), DOMAIN, SITE(HTTPS(":443") "," HTTP(":80"))},
        {NULL, DOMAIN "--listen :8443", SITE(HTTPS(":8443"))},
        {NULL, DOMAIN "--listen-http :8080", SITE(HTTPS(":443") "," HTTP(":8080"))},
        {NULL, DOMAIN "--listen :80 --listen :443 --listen [::]:443 --listen-http [::]:80",
         SITE(HTTPS(":443") "," HTTPS("[::]:443") "," HTTP(":80") "," HTTP("[::]:80"))},
        {NULL,
         DOMAIN "--domain B.test --listen :1 --email o@a.test --acme-directory https://ca.test/d "
                "--acme-ca-file c --acme-folder f",
         "{'listeners': {'address': ':1', 'tls': {'acme': ['a.test', 'b.test']}}, 'acme': {"
         "'agree_to_terms': true, 'email': 'o@a.test', 'directory': 'https://ca.test/d',"
         "'ca_file': 'c', 'folder': 'f'}, 'pools': {'default': {}}}"},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        json_auto_t *expected = normal_of(cases[i][2]);
        json_auto_t *config = NULL;
        struct problem problem;

        if (load(&config, cases[i][0], cases[i][1], &problem))
            fail_msg("%s: %s: %s", cases[i][1], problem.field, problem.message);
        assert_same_json(config, expected);
    }
}

static void a_mistake_names_its_flag(void **state)
{
    static const char *const cases[][3] = {
        {"--listen :80 --health up", "--health", "begins with /"},
        {"--listen :80 --remember 30", "--remember", "with its unit"},
        {"--listen :80 --remember", "", "--remember needs a value"},
        {"--listen :80 --affinity-cookie __Host-a", "--affinity-cookie", "secure: must be true"},
        {"--listen :80 --listen-http :81", "--listen-http", "needs --domain"},
        {"--domain a.test", "acme.agree_to_terms", "--agree-to-terms"},
        {"--domain a.test --agree-to-terms=false", "acme.agree_to_terms", "--agree-to-terms"},
        {DOMAIN "--domain https://b.test --listen :1", "--domain", "https://b.test"},
        {DOMAIN "--listen-http nowhere", "--listen-http", "nowhere"},
        {DOMAIN "--email nobody", "--email", "nobody"},
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        json_auto_t *config = NULL;
        struct problem problem;

        assert_int_equal(load(&config, NULL, cases[i][0], &problem), -EINVAL);
        assert_problem(&problem, cases[i][1], cases[i][2]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(flags_mean_what_a_file_would_say),
        cmocka_unit_test(a_mistake_names_its_flag),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

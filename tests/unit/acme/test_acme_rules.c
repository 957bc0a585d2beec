/* Times, schedules, identifiers and settings, against the RFCs' examples where they have any. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>

#include "admin/acme/jws.h"
#include "admin/acme/libjose.h"
#include "admin/acme/schedule.h"
#include "admin/acme/times.h"
#include "admin/acme/x509.h"
#include "admin/config/acme.h"

#define SECOND INT64_C(1000)
#define HOUR (3600 * SECOND)
#define DAY (24 * HOUR)
#define NEW_YEAR (1735689600 * SECOND) /* 2025 */
#define RETRY (10 * SECOND)

static void times_are_read_in_every_form(void **state)
{
    static const struct {
        const char *text;
        int64_t ms;
    } stamps[] = {{"2025-01-01T00:00:00Z", NEW_YEAR},
                  {"2025-01-01t00:00:00.250999999999z", NEW_YEAR + 250},
                  {"2025-01-01T05:30:00+05:30", NEW_YEAR},
                  {"2024-12-31T16:00:00-08:00", NEW_YEAR},
                  {"2025-01-01T00:00:00", 0},
                  {"2025-01-01T00:00:00Z and more", 0},
                  {"2025-13-01T00:00:00Z", 0},
                  {"0001-01-01T00:00:00Z", 0},
                  {NULL, 0}},
      waits[] = {{"120", 120 * SECOND},
                 {"99999999999999999999999", 7 * DAY},
                 {"Wed, 01 Jan 2025 01:00:00 GMT", HOUR},
                 {"Wednesday, 01-Jan-25 01:00:00 GMT", HOUR},
                 {"Wed Jan  1 01:00:00 2025", HOUR},
                 {"Tue, 31 Dec 2024 01:00:00 GMT", 0},
                 {"-1", -1},
                 {"soon", -1},
                 {"", -1}};

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(stamps); i++)
        assert_int_equal(time_read_rfc3339(stamps[i].text), stamps[i].ms);
    for (size_t i = 0; i < ARRAY_LENGTH(waits); i++)
        assert_int_equal(time_read_retry_after(waits[i].text, NEW_YEAR), waits[i].ms);
}

static json_t *obtained(int64_t lifetime_ms)
{
    json_t *entry = json_pack("{ss}", "chain", "");

    schedule_obtained(entry, &(struct schedule){NEW_YEAR, RETRY, -1}, NEW_YEAR,
                      NEW_YEAR + lifetime_ms);
    return entry;
}

static void failures_back_off_within_bounds(void **state)
{
    static const int64_t refused_s[] = {10, 40, 160, 640, 2560, 3600, 3600};
    json_auto_t *entry = json_object(), *brief = obtained(60 * SECOND);

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(refused_s); i++) {
        schedule_back_off(entry, &(struct schedule){NEW_YEAR, RETRY, SECOND}, SETBACK_REFUSED,
                          NULL);
        assert_int_equal(schedule_order_ms(entry, NULL), NEW_YEAR + refused_s[i] * SECOND);
    }
    schedule_back_off(entry, &(struct schedule){NEW_YEAR, RETRY, 2 * DAY}, SETBACK_AWAY, NULL);
    assert_int_equal(schedule_order_ms(entry, NULL), NEW_YEAR + 2 * DAY);
    assert_int_equal(schedule_wait_ms(NULL, SETBACK_REFUSED, 1000000, RETRY), 6 * HOUR);
    assert_int_equal(schedule_wait_ms(NULL, SETBACK_AWAY, 2, RETRY), 4 * SECOND);
    assert_int_equal(schedule_wait_ms(NULL, SETBACK_AWAY, 1000000, RETRY), 600 * SECOND);
    assert_int_equal(schedule_wait_ms(brief, SETBACK_AWAY, 9, RETRY), 6 * SECOND);
}

static void a_few_changed_setups_wait_only_for_the_ca(void **state)
{
    json_auto_t *entry = json_object();

    (void)state;
    for (int number = 0; number < 6; number++) {
        json_auto_t *setup = json_integer(number), *next = json_integer(number + 1);

        schedule_back_off(entry, &(struct schedule){NEW_YEAR, RETRY, SECOND}, SETBACK_REFUSED,
                          setup);
        assert_true(schedule_order_ms(entry, setup) >= NEW_YEAR + RETRY);
        assert_int_equal(schedule_order_ms(entry, next) == NEW_YEAR + SECOND, number < 3);
    }
}

static bool advise(json_t *entry, int64_t start_ms, int64_t end_ms, int64_t retry_after_ms,
                   uint64_t chance)
{
    char start[TIME_TEXT_MAX], end[TIME_TEXT_MAX];
    json_auto_t *advice =
        json_pack("{s{ss ss}}", "suggestedWindow", "start", time_format(NEW_YEAR + start_ms, start),
                  "end", time_format(NEW_YEAR + end_ms, end));

    return schedule_advised(entry, &(struct schedule){NEW_YEAR, RETRY, retry_after_ms}, advice,
                            chance);
}

static void advice_replaces_two_thirds_if_it_is_sound(void **state)
{
    json_auto_t *entry = obtained(90 * DAY);

    (void)state;
    assert_false(advise(entry, DAY, DAY, HOUR, 0));
    assert_false(advise(entry, 2 * DAY, DAY, HOUR, 0));
    assert_int_equal(schedule_order_ms(entry, NULL), NEW_YEAR + 60 * DAY);

    assert_true(advise(entry, 70 * DAY, 72 * DAY, 0, 5 * DAY));
    assert_int_equal(schedule_advice_ms(entry, NEW_YEAR), NEW_YEAR + RETRY);
    assert_true(advise(entry, 70 * DAY, 72 * DAY, 7 * DAY, 0)); /* the same, so no new draw */
    assert_int_equal(schedule_advice_ms(entry, NEW_YEAR), NEW_YEAR + DAY);
    assert_int_equal(schedule_order_ms(entry, NULL), NEW_YEAR + 71 * DAY);

    assert_true(advise(entry, 89 * DAY, 95 * DAY, -1, 0));
    assert_int_equal(schedule_order_ms(entry, NULL), NEW_YEAR + 85 * DAY + 12 * HOUR);
    assert_int_equal(schedule_advice_ms(entry, NEW_YEAR), NEW_YEAR + 6 * HOUR);
    assert_true(advise(entry, 91 * DAY, 95 * DAY, -1, 0));
    assert_int_equal(schedule_order_ms(entry, NULL), NEW_YEAR + 60 * DAY);
    assert_int_equal(schedule_advice_ms(entry, NEW_YEAR + 90 * DAY), INT64_MAX);
}

static void missing_advice_is_asked_for_a_few_times(void **state)
{
    static const int64_t waits_ms[] = {2 * RETRY, 4 * RETRY, 8 * RETRY, 16 * RETRY, 6 * HOUR};
    json_auto_t *entry = obtained(90 * DAY);

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(waits_ms); i++) {
        schedule_not_advised(entry, &(struct schedule){NEW_YEAR, RETRY, -1}, true);
        assert_int_equal(schedule_advice_ms(entry, NEW_YEAR), NEW_YEAR + waits_ms[i]);
    }
    schedule_not_advised(entry, &(struct schedule){NEW_YEAR, RETRY, -1}, false);
    assert_int_equal(schedule_advice_ms(entry, NEW_YEAR), NEW_YEAR + 6 * HOUR);
}

static void advice_to_renew_at_once_makes_no_loop(void **state)
{
    json_auto_t *entry = obtained(90 * DAY);
    int orders = 0;

    (void)state;
    for (int64_t now_ms = NEW_YEAR; now_ms < NEW_YEAR + HOUR; orders++) {
        assert_true(advise(entry, -2 * DAY, -DAY, HOUR, 0));
        now_ms = schedule_order_ms(entry, NULL);
        schedule_obtained(entry, &(struct schedule){now_ms, RETRY, -1}, now_ms, now_ms + 90 * DAY);
    }
    assert_int_equal(orders, 7);
}

static void the_renewal_id_is_that_of_rfc_9773(void **state)
{
    json_auto_t *id =
        x509_renewal_id("-----BEGIN CERTIFICATE-----\n" /* appendix A */
                        "MIIBQzCB66ADAgECAgUAh2VDITAKBggqhkjOPQQDAjAVMRMwEQYDVQQDEwpFeGFt\n"
                        "cGxlIENBMCIYDzAwMDEwMTAxMDAwMDAwWhgPMDAwMTAxMDEwMDAwMDBaMBYxFDAS\n"
                        "BgNVBAMTC2V4YW1wbGUuY29tMFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEeBZu\n"
                        "7cbpAYNXZLbbh8rNIzuOoqOOtmxA1v7cRm//AwyMwWxyHz4zfwmBhcSrf47NUAFf\n"
                        "qzLQ2PPQxdTXREYEnKMjMCEwHwYDVR0jBBgwFoAUaYhba4dGQEHhs3uEe6CuLN4B\n"
                        "yNQwCgYIKoZIzj0EAwIDRwAwRAIge09+S5TZAlw5tgtiVvuERV6cT4mfutXIlwTb\n"
                        "+FYN/8oCIClDsqBklhB9KAelFiYt9+6FDj3z4KGVelYM5MdsO3pK\n"
                        "-----END CERTIFICATE-----\n");

    (void)state;
    assert_string_equal(json_string_value(id), "aYhba4dGQEHhs3uEe6CuLN4ByNQ.AIdlQyE");
    assert_null(x509_renewal_id("nonsense"));
}

static void damaged_entries_and_ids_are_refused(void **state)
{
    static const char *const damaged[] = {
        "[]",
        "{\"format\": 1, \"updated_ms\": 1}",
        "{\"format\": 1, \"updated_ms\": 9223372036854775807, \"key\": {}}",
        "{\"format\": 1, \"updated_ms\": 1, \"key\": {}, \"chain\": \"\"}",
        "{\"format\": 1, \"updated_ms\": 1, \"names\": [1]}",
        "{\"format\": 1, \"updated_ms\": 1, \"names\": [\"a\"], \"chain\": \"\"}",
        "{\"format\": 1, \"updated_ms\": 1, \"names\": [\"a\"], \"order\": {}}",
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(damaged); i++) {
        json_auto_t *entry = json_loads(damaged[i], 0, NULL);

        assert_non_null(entry);
        assert_int_equal(entry_check(entry), -EBADMSG);
    }
    assert_true(entry_is_id("a.test-0123456789abcdef"));
    assert_false(entry_is_id("../a.test-0123456789abcdef"));
    assert_false(entry_is_id("ringlb.state"));
}

static void an_account_key_signs_again_after_it_was_stored(void **state)
{
    json_auto_t *key = jws_new_key();
    char *text = json_dumps(key, 0);
    json_auto_t *stored = json_loads(text, 0, NULL);
    json_auto_t *jws = jws_sign(stored, NULL, "https://ca.test/", "n", NULL);

    (void)state;
    free(text);
    assert_string_equal(entry_text(jws, "payload"), "");
    assert_int_equal(strlen(entry_text(jws, "signature")), 86); /* 64 bytes */
}

/* NULL if the config is refused. `listeners` and `acme` are JSON. */
static struct acme_settings *settings_of(const char *listeners, const char *acme,
                                         const char *state_file)
{
    json_auto_t *given = json_pack("{so so s{s{}}}", "listeners", json_loads(listeners, 0, NULL),
                                   "acme", json_loads(acme, 0, NULL), "pools", "default");
    json_auto_t *config = NULL;
    struct acme_settings *settings = NULL;
    struct problem problem;

    assert_non_null(given);
    if (config_normalise(&config, given, &problem) == 0)
        assert_int_equal(acme_settings_new(&settings, config, "/etc/r.json", state_file, &problem),
                         0);
    return settings;
}

static void assert_folder(const char *acme, const char *state_file, const char *expected)
{
    struct acme_settings *settings = settings_of("[\":80\"]", acme, state_file);

    assert_string_equal(settings->folder, expected);
    acme_settings_free(settings);
}

static void the_folder_is_where_state_is_kept(void **state)
{
    (void)state;
    setenv("STATE_DIRECTORY", "/var/lib/one:/var/lib/two", 1);
    setenv("XDG_STATE_HOME", "/state", 1);
    setenv("HOME", "/home/me", 1);
    assert_folder("{\"folder\": \"here\"}", "/var/lib/ringlb/s.json", "/etc/here");
    assert_folder("{}", "/var/lib/ringlb/s.json", "/var/lib/ringlb/acme");
    assert_folder("{}", NULL, "/var/lib/one/acme");
    unsetenv("STATE_DIRECTORY");
    assert_folder("{}", NULL, "/state/ringlb/acme");
    unsetenv("XDG_STATE_HOME");
    assert_folder("{}", NULL, "/home/me/.local/state/ringlb/acme");
    unsetenv("HOME");
    assert_folder("{}", NULL, "/etc/acme");
}

#define TLS_ON(port) "{\"address\": \":" port "\", \"tls\": [{\"acme\": \"a.test\"}]}"

static void challenges_follow_the_listeners(void **state)
{
    static const struct {
        const char *listeners;
        enum acme_method first;
        uint32_t count;
    } cases[] = {{"[\":80\", " TLS_ON("443") "]", ACME_HTTP_01, 2},
                 {"[\":8080\", " TLS_ON("8443") "]", ACME_HTTP_01, 2},
                 {"[\":8080\", " TLS_ON("443") "]", ACME_TLS_ALPN_01, 2},
                 {"[" TLS_ON("8443") "]", ACME_TLS_ALPN_01, 1}};

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        struct acme_settings *settings = settings_of(
            cases[i].listeners,
            "{\"agree_to_terms\": true, \"directory\": \"https://127.0.0.1:9/\"}", NULL);

        assert_int_equal(settings->methods[0], cases[i].first);
        assert_int_equal(settings->method_count, cases[i].count);
        acme_settings_free(settings);
    }
}

static void wrong_fields_are_refused(void **state)
{
    static const char *const wrong[] = {
        "{\"directory\": \"http://ca.test/\"}", "{\"directory\": \"https://\"}",
        "{\"directory\": \"https:///path\"}",   "{\"email\": \"a@a.test,b@b.test\"}",
        "{\"email\": \"mailto:a@a.test\"}",     "{\"challenges\": []}",
        "{\"challenges\": \"dns-01\"}",         "{\"external_account\": {\"key_id\": \"k\"}}",
    };

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(wrong); i++)
        assert_null(settings_of("[\":80\"]", wrong[i], NULL));
}

static int load_libjose(void **state)
{
    (void)state;
    return libjose_load(&(struct problem){0});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(times_are_read_in_every_form),
        cmocka_unit_test(failures_back_off_within_bounds),
        cmocka_unit_test(a_few_changed_setups_wait_only_for_the_ca),
        cmocka_unit_test(advice_replaces_two_thirds_if_it_is_sound),
        cmocka_unit_test(missing_advice_is_asked_for_a_few_times),
        cmocka_unit_test(advice_to_renew_at_once_makes_no_loop),
        cmocka_unit_test(the_renewal_id_is_that_of_rfc_9773),
        cmocka_unit_test(damaged_entries_and_ids_are_refused),
        cmocka_unit_test(an_account_key_signs_again_after_it_was_stored),
        cmocka_unit_test(the_folder_is_where_state_is_kept),
        cmocka_unit_test(challenges_follow_the_listeners),
        cmocka_unit_test(wrong_fields_are_refused),
    };

    return cmocka_run_group_tests(tests, load_libjose, NULL);
}

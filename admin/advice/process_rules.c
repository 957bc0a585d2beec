/* Records of other instances come from etcd, so nothing is assumed of their shape. */
#include "admin/advice/process_rules.h"

#include <sys/param.h>
#include <time.h>

#define NOTICE_S (14 * INT64_C(86400))
#define NOTICE_DIVISOR 6 /* renewal is due with a third of the lifetime left */
#define DIFFERENCES_MAX 64

void rules_judge_certificate(json_t *findings, const struct certificate_case *certificate)
{
    int64_t lifetime = certificate->not_after - certificate->not_before;
    int64_t notice = certificate->is_acme || certificate->is_renewed
                         ? MIN(NOTICE_S, lifetime / NOTICE_DIVISOR)
                         : NOTICE_S;
    time_t end = (time_t)certificate->not_after;
    struct tm parts;
    char date[32];

    if (certificate->not_after - certificate->now > notice || !gmtime_r(&end, &parts) ||
        !strftime(date, sizeof(date), "%F at %R UTC", &parts))
        return;
    struct finding finding = {.code = ADVICE_CERTIFICATE_EXPIRING,
                              .pool = certificate->pool,
                              .subject = certificate->name};
    wording_add(&finding.message, "The certificate %s %s %s on %s.",
                certificate->is_acme ? "for" : "in", certificate->name,
                certificate->not_after > certificate->now ? "expires" : "expired", date);
    wording_add(&finding.fix,
                certificate->is_acme
                    ? "It should have been renewed by now. Remove the cause that `ringlb ctl "
                      "certificates` gives as its last error; ringlb keeps trying."
                    : "Put a renewed certificate and its key in the same files. ringlb takes them "
                      "up within seconds, with no reload.");
    findings_add(findings, &finding);
}

static void compare(json_t *differences, const char *pool, const json_t *instance, json_t *ours,
                    json_t *theirs)
{
    if (ours && theirs && !json_equal(ours, theirs) && !json_object_get(differences, pool) &&
        json_object_size(differences) < DIFFERENCES_MAX)
        json_object_set_new(differences, pool,
                            json_pack("[OOO]", json_object_get(instance, "name"), ours, theirs));
}

json_t *fleet_differences(const json_t *instances)
{
    json_t *differences = json_object(), *self = NULL, *instance, *ours;
    const char *pool;
    size_t index;

    json_array_foreach (instances, index, instance)
        if (json_is_true(json_object_get(instance, "self")))
            self = instance;
    json_array_foreach (instances, index, instance) {
        compare(differences, "", instance, json_object_get(self, "routes_generation"),
                json_object_get(instance, "routes_generation"));
        json_object_foreach (json_object_get(self, "pools"), pool, ours)
            compare(differences, pool, instance, ours,
                    json_object_get(json_object_get(instance, "pools"), pool));
    }
    return differences;
}

static json_int_t generation_of(const json_t *version)
{
    return json_integer_value(json_is_object(version) ? json_object_get(version, "generation")
                                                      : version);
}

static void describe_difference(struct finding *finding, const json_t *difference)
{
    const char *other = json_string_value(json_array_get(difference, 0));
    json_int_t ours = generation_of(json_array_get(difference, 1));
    json_int_t theirs = generation_of(json_array_get(difference, 2));

    if (ours == theirs) {
        wording_add(&finding->message,
                    "The instance %.100s has the same config but another map of keys, so one key "
                    "can reach two upstreams.",
                    other);
        wording_add(&finding->fix, "Compare `ringlb ctl upstreams` on both. Give them the same "
                                   "DNS answers, and the same version of ringlb.");
        return;
    }
    wording_add(&finding->message,
                "This instance runs generation %" JSON_INTEGER_FORMAT " of the %s, and %.100s "
                "runs generation %" JSON_INTEGER_FORMAT ".",
                ours, finding->pool ? "pool" : "routes", other, theirs);
    wording_add(&finding->fix,
                "On %.100s, `ringlb ctl %s` says what it cannot run, such as a file that it lacks. "
                "Supply that, and run `ringlb ctl reload` there.",
                ours < theirs ? "this instance" : other, finding->pool ? "pools" : "routes");
}

void rules_judge_fleet(json_t *findings, json_t *differences, const json_t *earlier)
{
    const char *pool;
    json_t *difference;

    json_object_foreach (differences, pool, difference) {
        struct finding finding = {.code = ADVICE_INSTANCES_DISAGREE, .pool = *pool ? pool : NULL};

        if (!json_equal(difference, json_object_get(earlier, pool)))
            continue;
        describe_difference(&finding, difference);
        findings_add(findings, &finding);
    }
}

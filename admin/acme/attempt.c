/* What is due is judged again under the claim, since another may just have done it. */
#include "admin/acme/attempt.h"

#include <stdlib.h>

#include "admin/acme/account.h"
#include "admin/acme/order.h"
#include "admin/acme/times.h"
#include "admin/acme/x509.h"
#include "lb/base/log.h"
#include "lb/base/seed.h"

#define SERVER_ERRORS_MAX 8

/* The CA's text may be anything, and may have been cut within a character. */
static void make_printable(char *text)
{
    for (; *text; text++)
        if (*text < ' ' || *text > '~')
            *text = '?';
}

/* What could not be stored is still acted on, and the follower stores it when it can. Returns
 * false if the certificate cannot be served. */
static bool conclude(struct claim *claim, const char *names)
{
    if (claim_save(claim) == -EIO)
        log_error("acme: %s: %s", names, claim->problem->message);

    json_auto_t *entry = json_copy(claim->entry);
    return !entry_check(entry) && !ledger_offer(claim->plan->ledger, claim->id, entry);
}

/* An order is kept unless the CA has turned it down, or works in general but keeps failing at it.
 * Without an account, the attempt never got as far as the order. */
static bool is_order_lost(const struct ca *ca, const json_t *entry, int error)
{
    if (!ca->account)
        return false;
    if (ca->status >= 500)
        return (entry_number(entry, "failures") + 1) % SERVER_ERRORS_MAX == 0;
    return error == -EPROTO && ca->status != 429;
}

static void note_failure(struct ca *ca, struct claim *claim, const char *names, int error)
{
    struct schedule schedule = order_schedule(ca);
    struct problem cause = *ca->problem;
    char when[TIME_TEXT_MAX];

    if (is_order_lost(ca, claim->entry, error)) {
        json_object_del(claim->entry, "order");
        json_object_del(claim->entry, "challenges");
    }
    make_printable(cause.message);
    entry_set_text(claim->entry, "error", cause.message);
    schedule_back_off(claim->entry, &schedule, error == -EPROTO ? SETBACK_REFUSED : SETBACK_AWAY,
                      claim->plan->setup);
    conclude(claim, names);
    log_error("acme: %s: no certificate: %s; trying again at %s", names, cause.message,
              time_format(schedule_order_ms(claim->entry, claim->plan->setup), when));
}

static enum attempt_outcome order(struct ca *ca, struct claim *claim, const char *names)
{
    char when[TIME_TEXT_MAX];

    log_info("acme: %s: %s %s", names,
             json_object_get(claim->entry, "order") ? "resuming the order at" : "ordering from",
             ca->settings->directory);

    int error = ca_open(ca);
    if (!error)
        error = account_open(ca, claim->plan);
    if (!error)
        error = order_run(ca, claim);
    if (error == -ECANCELED || error == -EIO)
        return error == -EIO ? ATTEMPT_BLOCKED : ATTEMPT_DONE;
    if (error) {
        note_failure(ca, claim, names, error);
        return ATTEMPT_FAILED;
    }
    if (!conclude(claim, names)) {
        problem_set(ca->problem, -EIO, NULL, "the CA's certificate cannot be served: see the log");
        return ATTEMPT_BLOCKED;
    }
    log_info("acme: %s: obtained a certificate that expires at %s", names,
             time_format(entry_number(claim->entry, "expires_ms"), when));
    return ATTEMPT_OBTAINED;
}

/* RFC 9773, 4.1. Returns -ENOENT if there is none to be had. */
static int fetch_advice(struct ca *ca, const json_t *entry)
{
    int error = ca_open(ca);

    if (error)
        return error;

    const char *base = entry_text(ca->directory, "renewalInfo");
    json_auto_t *id = base && *base ? x509_renewal_id(entry_text(entry, "chain")) : NULL;
    if (!id)
        return -ENOENT;
    json_auto_t *url = json_sprintf("%s%s%s", base, base[strlen(base) - 1] == '/' ? "" : "/",
                                    json_string_value(id));
    return ca_get(ca, json_string_value(url));
}

static void take_advice(struct ca *ca, struct claim *claim, const char *names)
{
    int64_t former_ms = entry_number(claim->entry, "renew_ms");
    int error = fetch_advice(ca, claim->entry);
    struct schedule schedule = order_schedule(ca);
    const char *why = entry_text(ca->body, "explanationURL");
    char when[TIME_TEXT_MAX];

    if (error == -ECANCELED)
        return;
    if (!error && !schedule_advised(claim->entry, &schedule, ca->body, seed_new()))
        error = problem_set(ca->problem, -EPROTO, NULL, "it has no valid window");
    if (error)
        schedule_not_advised(claim->entry, &schedule, error == -EAGAIN);
    if (error && error != -ENOENT)
        log_warning("acme: %s: no advice on renewal: %s", names, ca->problem->message);
    conclude(claim, names);
    if (entry_number(claim->entry, "renew_ms") != former_ms)
        log_info("acme: %s: on the CA's advice, renewing at %s%s%s", names,
                 time_format(entry_number(claim->entry, "renew_ms"), when), why ? "; see " : "",
                 why ? why : "");
}

static enum attempt_outcome do_what_is_due(struct claim *claim, json_t *names)
{
    struct ca ca = {claim->errand, claim->plan->settings, claim->problem, .retry_after_ms = -1};
    enum attempt_outcome outcome = ATTEMPT_DONE;
    char *text = entry_join_names(names);
    int64_t now_ms = time_now_ms();

    if (!text || json_object_set(claim->entry, "names", names)) {
        problem_no_memory(claim->problem);
        outcome = ATTEMPT_BLOCKED;
    } else if (schedule_order_ms(claim->entry, claim->plan->setup) <= now_ms) {
        outcome = order(&ca, claim, text);
    } else if (schedule_advice_ms(claim->entry, now_ms) <= now_ms) {
        take_advice(&ca, claim, text);
    }
    ca_close(&ca);
    free(text);
    return outcome;
}

void attempt_run(struct errand *errand, void *context)
{
    struct attempt *attempt = context;
    struct claim claim = {errand, attempt->plan, attempt->id, .problem = &attempt->problem};
    int error = claim_take(&claim);

    if (!error)
        attempt->outcome =
            do_what_is_due(&claim, json_object_get(attempt->plan->wanted, attempt->id));
    else
        attempt->outcome = error == -EIO ? ATTEMPT_BLOCKED : ATTEMPT_BUSY;
    claim_release(&claim);
    make_printable(attempt->problem.message);
}

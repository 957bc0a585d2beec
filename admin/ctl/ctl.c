/* Finds the verb, checks what it was given, runs it, and prints its reply. */
#include "admin/ctl/ctl.h"

#include <curl/curl.h>
#include <errno.h>
#include <locale.h>

#include "admin/config/config.h"
#include "admin/ctl/verb.h"

#define MANY SIZE_MAX

struct verb {
    const char *name, *synopsis, *summary;
    size_t arguments_min, arguments_max;
    unsigned options; /* beyond OPTIONS_FOR_EVERY_VERB */
    bool needs_pool;
    verb_run *run;
    verb_print *print;
};

static const struct verb verbs[] = {
    {"upstreams", "", "list the upstreams, their health and errors", 0, 0, 0, true, show_upstreams,
     print_upstreams},
    {"traffic", "", "show recent errors, latency and reasons", 0, 0, 0, true, show_traffic,
     print_traffic},
    {"events", "", "list recent changes of health and config", 0, 0, 0, false, show_events,
     print_events},
    {"balance", "", "compare each share with what its weight asks for", 0, 0, 0, true, show_balance,
     print_balance},
    {"lookup", "[--ip] KEY...", "show where keys go, unless a cookie pins them", 1, MANY, OPTION_IP,
     true, show_lookup, print_lookup},
    {"explain", "URL [-H ...] [-b ...]", "show a request's route, key and upstream", 1, 1,
     OPTIONS_FOR_EXPLAIN, false, show_explain, print_explain},
    {"hot-keys", "", "list the busiest keys", 0, 0, 0, true, show_hot_keys, print_hot_keys},
    {"add", "[NAME=]ADDRESS [--weight N]", "add an upstream", 1, 2,
     OPTION_DRY_RUN | OPTION_WEIGHT | OPTION_BACKUP | OPTION_MAX_REQUESTS, true, change_add,
     print_change},
    {"remove", "NAME", "remove an upstream; its requests finish", 1, 1, OPTION_DRY_RUN, true,
     change_remove, print_change},
    {"drain", "NAME [--wait [--idle TIME]]", "keep its sessions, but give it no new ones", 1, 1,
     OPTION_DRY_RUN | OPTION_WAIT | OPTION_IDLE, true, change_drain, print_change},
    {"disable", "NAME", "send it nothing", 1, 1, OPTION_DRY_RUN, true, change_disable,
     print_change},
    {"enable", "NAME [--wait]", "undo drain or disable; wait until it is up", 1, 1,
     OPTION_DRY_RUN | OPTION_WAIT, true, change_enable, print_change},
    {"weight", "NAME WEIGHT", "change its weight", 2, 2, OPTION_DRY_RUN, true, change_weight,
     print_change},
    {"edit", "NAME FIELD=VALUE...", "change its fields, such as max_requests", 2, MANY,
     OPTION_DRY_RUN, true, change_upstream_fields, print_change},
    {"set", "FIELD=VALUE...", "change the pool's config", 1, MANY, OPTION_DRY_RUN, true,
     change_fields, print_change},
    {"rebalance", "", "even out the shares", 0, 0, OPTION_DRY_RUN, true, change_rebalance,
     print_rebalance},
    {"pools", "", "list the pools", 0, 0, 0, false, show_pools, print_pools},
    {"put-pool", "NAME FILE", "create or replace a pool from JSON; - is stdin", 2, 2,
     OPTION_DRY_RUN, false, change_put_pool, print_change},
    {"delete-pool", "NAME", "delete a pool that no route names", 1, 1, OPTION_DRY_RUN, false,
     change_delete_pool, print_change},
    {"routes", "", "list the routes", 0, 0, 0, false, show_routes, print_routes},
    {"put-routes", "FILE", "replace the routes from JSON; - is stdin", 1, 1, OPTION_DRY_RUN, false,
     change_put_routes, print_routes_change},
    {"certificates", "", "list the certificates, and when they expire", 0, 0, 0, false,
     show_certificates, print_certificates},
    {"fleet", "", "list the instances that share etcd", 0, 0, 0, false, show_fleet, print_fleet},
    {"doctor", "", "say what is wrong with the set-up, and the fix", 0, 0, 0, false, show_advice,
     print_advice},
    {"health", "", "succeed if it serves, and is not stopping", 0, 0, 0, false, show_health,
     print_health},
    {"reload", "", "read the config file again", 0, 0, OPTION_DRY_RUN, false, change_reload,
     print_reload},
};

static const char options_help[] =
    "\nOptions, before or after the verb:\n"
    "  --admin ADDRESS    host:port, https://host:port or unix:PATH\n"
    "                     (else $RINGLB_ADMIN, else " CONFIG_ADMIN_ADDRESS ")\n"
    "  --token-file FILE  the admin token (else $RINGLB_TOKEN, else $RINGLB_TOKEN_FILE)\n"
    "  --ca-file FILE     whom to trust for https (else $RINGLB_CA_FILE, else the system's)\n"
    "  --pool NAME        else the only pool, else \"default\"\n"
    "  --json             print the API's reply\n"
    "  --dry-run          show what a change would move, and change nothing\n"
    "  --backup           add it as a backup\n"
    "  --max-requests N   add it with a limit on its requests in flight\n"
    "  --timeout TIME     for each call (30s), or for the whole of --wait (1h)\n"
    "  --idle TIME        how long an upstream must go unused to count as drained\n"
    "                     (else 5s, and until its last session has ended)\n"
    "\nOptions of explain, the first four as in curl:\n"
    "  -H, --header LINE  \"Name: value\"; may be repeated\n"
    "  -b, --cookie TEXT  \"name=value\", or a file that curl -c wrote\n"
    "  -X, --request WORD the method\n"
    "  -d, --data TEXT    the body, or @FILE\n"
    "  --client ADDRESS   who connects (else 127.0.0.1)\n"
    "  --listener NAME    else the one on the URL's port\n"
    "\nExit status: 0 done, 1 refused, 2 bad usage, 3 API unreachable, 4 not allowed,\n"
    "5 no such pool or upstream, 6 --wait timed out, 7 doctor has advice.\n";

static void print_help(FILE *out)
{
    fputs("Usage: ringlb ctl [OPTION...] VERB [ARGUMENT...]\n\nVerbs:\n", out);
    for (size_t i = 0; i < ARRAY_LENGTH(verbs); i++)
        fprintf(out, "  %s %-*s %s\n", verbs[i].name, 34 - (int)strlen(verbs[i].name),
                verbs[i].synopsis, verbs[i].summary);
    fputs(options_help, out);
}

static const struct verb *find_verb(const char *name)
{
    for (size_t i = 0; i < ARRAY_LENGTH(verbs); i++)
        if (strcmp(verbs[i].name, name) == 0)
            return &verbs[i];
    return NULL;
}

bool ctl_has_verb(const char *name)
{
    return find_verb(name) != NULL;
}

static enum ctl_status check_usage(const struct verb *verb, const struct options *options)
{
    unsigned strays = options->given & ~(verb->options | OPTIONS_FOR_EVERY_VERB);

    if (strays)
        return terminal_fail(CTL_USAGE, "%s takes no --%s", verb->name, options_name_one(strays));
    if (options->argument_count < verb->arguments_min ||
        options->argument_count > verb->arguments_max)
        return terminal_fail(CTL_USAGE, "usage: ringlb ctl %s %s", verb->name, verb->synopsis);
    if ((options->given & OPTION_IDLE) && !(options->given & OPTION_WAIT))
        return terminal_fail(CTL_USAGE, "--idle needs --wait");
    for (size_t i = 0; i < options->argument_count; i++)
        if (!options->arguments[i][0])
            return terminal_fail(CTL_USAGE, "an argument of %s is empty", verb->name);
    return CTL_OK;
}

/* The name that command->pool gets may live in *listing, which the caller owns. */
static enum ctl_status choose_pool(struct command *command, json_t **listing)
{
    enum ctl_status status;
    const json_t *pools;

    command->pool = command->options->pool;
    if (command->pool)
        return CTL_OK;
    if ((status = show_pools(command, listing)))
        return status;
    pools = json_object_get(*listing, "pools");
    for (size_t i = 0; i < json_array_size(pools); i++) {
        const char *name = json_string_value(json_object_get(json_array_get(pools, i), "name"));

        if (name && (json_array_size(pools) == 1 || strcmp(name, "default") == 0))
            command->pool = name;
    }
    if (!command->pool)
        return terminal_fail(CTL_USAGE, "give --pool; ringlb ctl pools lists them");
    return CTL_OK;
}

static void print_reply(const struct verb *verb, const struct options *options, const json_t *reply)
{
    if (options->given & OPTION_JSON) {
        json_dumpf(reply, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(15));
        putchar('\n');
    } else {
        verb->print(reply);
    }
}

static enum ctl_status run_verb(const struct verb *verb, const struct options *options)
{
    struct command command = {.options = options};
    json_t *listing = NULL, *reply = NULL;
    enum ctl_status status = admin_client_new(&command.client, options);

    if (!status && verb->needs_pool)
        status = choose_pool(&command, &listing);
    if (!status)
        status = verb->run(&command, &reply);
    if (!status && (verb->options & OPTION_DRY_RUN) && !(options->given & OPTION_JSON))
        change_note_keyless(&command, reply);
    if (!status)
        print_reply(verb, options, reply);
    if (!status && (fflush(stdout) != 0 || ferror(stdout)))
        status = terminal_fail(CTL_FAILED, "cannot write the output: %s", strerror(errno));
    if (!status && (verb->options & OPTION_DRY_RUN))
        warn_of_change(&command, reply);
    if (!status && (options->given & OPTION_WAIT) && !(options->given & OPTION_DRY_RUN))
        status = (verb->run == change_drain ? drain_wait : enable_wait)(&command, reply);
    if (!status && verb->run == show_upstreams && !(options->given & OPTION_JSON))
        print_summary(&command);
    if (!status && verb->run == show_advice)
        status = advice_status(reply);
    json_decref(reply);
    json_decref(listing);
    admin_client_free(command.client);
    return status;
}

int ctl_main(int argc, char **argv)
{
    struct options options;
    enum ctl_status status = options_parse(&options, argc, argv);
    const struct verb *verb;

    if (status)
        return status;
    if ((options.given & OPTION_HELP) || (options.verb && strcmp(options.verb, "help") == 0)) {
        print_help(stdout);
        return CTL_OK;
    }
    if (!options.verb) {
        print_help(stderr);
        return CTL_USAGE;
    }
    verb = find_verb(options.verb);
    if (!verb)
        return terminal_fail(CTL_USAGE, "unknown verb \"%s\"; see ringlb ctl --help", options.verb);
    if ((status = check_usage(verb, &options)))
        return status;
    setlocale(LC_CTYPE, ""); /* for the share bars */
    if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
        return terminal_fail(CTL_FAILED, "cannot set up libcurl");
    status = run_verb(verb, &options);
    curl_global_cleanup();
    return status;
}

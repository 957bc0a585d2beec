/* getopt_long() would accept any prefix of a flag, and each would have to work for ever. */
#include "admin/process/command_line.h"

#include <errno.h>
#include <stdlib.h>

struct flag {
    const char *name;
    const char *value; /* empty if it takes none, and in brackets if it may go without */
    const char *help;
};

static const struct flag flags[] = {
    {"config", "FILE", "the JSON config; other flags override what it says"},
    {"listen", "ADDRESS", "take clients at HOST:PORT, :PORT or unix:PATH; repeatable"},
    {"upstream", "[NAME=]ADDRESS", "a server of the pool \"default\"; repeatable"},
    {"key", "SOURCE", "cookie:N, header:N, query:N, path, uri, host, ip or none; repeatable"},
    {"algorithm", "NAME", "ring (default), maglev, rendezvous, jump, ketama or modulo"},
    {"vnodes", "COUNT", "points on the ring for each unit of weight (4096)"},
    {"affinity-cookie", "[NAME]", "tie each client to its upstream with a cookie (ringlb)"},
    {"remember", "TIME", "keep each key on its upstream until it is idle for that long"},
    {"health", "[PATH]", "check the upstreams by asking for that path (/)"},
    {"via", "on|off", "add a Via header (on), which stops an nginx upstream compressing"},
    {"domain", "NAME", "serve HTTPS for it, with an automatic certificate; repeatable"},
    {"agree-to-terms", "", "agree to the certificate authority's terms; --domain needs it"},
    {"email", "ADDRESS", "where the certificate authority can reach you"},
    {"listen-http", "ADDRESS", "with --domain, redirect to HTTPS from there; repeatable"},
    {"acme-directory", "URL", "the certificate authority (Let's Encrypt)"},
    {"acme-ca-file", "FILE", "whom to trust for that URL (the system's authorities)"},
    {"acme-folder", "FOLDER", "keep keys and certificates there (acme beside the state file)"},
    {"admin", "ADDRESS", "the admin API and the dashboard (" CONFIG_ADMIN_ADDRESS ")"},
    {"token-file", "FILE", "the admin API's bearer token; needed off loopback"},
    {"state", "FILE", "keep the API's changes there (NAME.state.json beside NAME.json)"},
    {"workers", "COUNT", "worker threads (one for each core, within the CPU quota)"},
    {"shutdown-delay", "TIME", "after TERM, fail /healthz but go on serving for that long"},
    {"pid-file", "FILE", "write the process id there, also after an upgrade"},
    {"access-log", "FILE", "write a JSON line for each request; - is standard output"},
};

void command_line_print_help(FILE *to)
{
    fputs("ringlb: an HTTP load balancer with sticky consistent-hash routing\n\n"
          "Usage:\n"
          "  ringlb --listen :8080 --affinity-cookie --key none --via off \\\n"
          "         --upstream a=127.0.0.1:9001 --upstream b=127.0.0.1:9002\n"
          "  ringlb --domain example.com --agree-to-terms --upstream 127.0.0.1:9001\n"
          "  ringlb --config ringlb.json\n"
          "  ringlb check ringlb.json    check that it would start, and warn of what cannot work\n"
          "  ringlb schema               print the config's JSON Schema, for editors\n"
          "  ringlb ctl COMMAND          show or change a running ringlb; see ringlb ctl --help\n\n"
          "Flags:\n",
          to);
    for (size_t i = 0; i < ARRAY_LENGTH(flags); i++)
        fprintf(to, "  --%s %-*s %s\n", flags[i].name, 23 - (int)strlen(flags[i].name),
                flags[i].value, flags[i].help);
    fputs("  --help, --version\n\n"
          "Signals: HUP reloads the config, USR1 reopens the access log, USR2 upgrades to the\n"
          "binary on disk, and TERM or INT stops once the requests under way have finished.\n",
          to);
}

static const struct flag *find_flag(struct span name)
{
    for (size_t i = 0; i < ARRAY_LENGTH(flags); i++)
        if (span_equal(name, span_of(flags[i].name)))
            return &flags[i];
    return NULL;
}

/* What people type who come from other servers, and what does it here. */
static const struct {
    const char *words, *instead;
} habits[] = {
    {" -s ", "reload with `ringlb ctl reload` or SIGHUP, stop with SIGTERM, and reopen the log "
             "with SIGUSR1"},
    {" -t -T --test --check --validate --dry-run test validate configtest ",
     "check a config with `ringlb check FILE`"},
    {" -c -f --conf --file --config-file ", "name the config with --config FILE"},
    {" -p -l --port --bind --address --host ", "write --listen :8080"},
    {" -u --backend --backends --server --servers --target --to ",
     "write --upstream 127.0.0.1:9001, once for each server"},
    {" --sticky --cookie ", "write --affinity-cookie"},
    {" --no-via ", "write --via off"},
    {" -d -D --daemon --detach ",
     "ringlb stays in the foreground, so run it as a service, or with &"},
    {" -v version ", "write --version"},
    {" start serve ", "start it with `ringlb --config FILE`, or with --listen and --upstream"},
    {" stop quit ", "send it SIGTERM, as `systemctl stop ringlb` does"},
    {" restart upgrade ", "`ringlb ctl reload` takes up a new config, and SIGUSR2 a new binary"},
    {" status list ls stats ", "write `ringlb ctl upstreams`"},
};

static const char *habit_of(struct span word)
{
    char spaced[32];

    if (snprintf(spaced, sizeof(spaced), " %.*s ", (int)word.len, word.ptr) >= (int)sizeof(spaced))
        return NULL;
    for (size_t i = 0; i < ARRAY_LENGTH(habits); i++)
        if (strstr(habits[i].words, spaced))
            return habits[i].instead;
    return NULL;
}

static int refuse_flag(const char *word, struct problem *problem)
{
    struct span given = {word, strcspn(word, "=")};
    const char *habit = habit_of(given), *nearest = NULL;
    char name[32];
    double distance = 1;

    if (habit)
        return problem_set(problem, -EINVAL, NULL, "unknown flag %s; %s", word, habit);
    given = span_after(given, strspn(word, "-"));
    snprintf(name, sizeof(name), "%.*s", (int)given.len, given.ptr);
    for (size_t i = 0; i < ARRAY_LENGTH(flags); i++)
        if (config_is_typo_of(name, flags[i].name, &distance))
            nearest = flags[i].name;
    return problem_set(problem, -EINVAL, NULL, "unknown flag %s%s%s", word,
                       nearest ? "; the nearest is --" : "", nearest ? nearest : "");
}

static int refuse_word(struct command_line *line, char **cursor, struct problem *problem)
{
    const struct config_flag *previous =
        line->flag_count ? &line->flags[line->flag_count - 1] : NULL;
    const char *word = *cursor, *habit = habit_of(span_of(word));

    line->stray = cursor;
    if (habit)
        return problem_set(problem, -EINVAL, NULL, "unknown command %s; %s", word, habit);
    if (!strcmp(word, "check") || !strcmp(word, "ctl") || !strcmp(word, "schema"))
        return problem_set(problem, -EINVAL, NULL, "%s must be the first word: ringlb %s ...", word,
                           word);
    if (previous && strstr(find_flag(span_of(previous->name))->help, "repeatable") &&
        !strstr(word, ".json"))
        return problem_set(problem, -EINVAL, NULL, "--%s takes one value; repeat the flag: --%s %s",
                           previous->name, previous->name, word);
    return problem_set(problem, -EINVAL, NULL,
                       "unknown command %s (a config is named with --config)", word);
}

static int take_path(struct command_line *line, const char *path, struct problem *problem)
{
    if (line->config_path)
        return problem_set(problem, -EINVAL, NULL, "there can be only one config, not also %s",
                           path);
    line->config_path = path;
    return 0;
}

static bool goes_without_value(const struct flag *flag, const char *next)
{
    size_t length = strlen(flag->value);

    return !length || (flag->value[length - 1] == ']' && (!next || *next == '-'));
}

/* Moves *cursor on to the flag's value, if that is a word of its own. */
static int take_flag(struct command_line *line, char ***cursor, struct problem *problem)
{
    const char *word = **cursor, *equals = strchr(word, '=');
    struct span rest = span_of(word + strlen("--"));
    const struct flag *flag = find_flag(span_cut(&rest, '='));

    if (!flag)
        return refuse_flag(word, problem);

    const char *value = equals ? equals + 1 : "true";
    if (!equals && !goes_without_value(flag, (*cursor)[1]))
        value = *++*cursor;
    if (!value || (!equals && span_starts_with(span_of(value), SPAN("--"))))
        return problem_set(problem, -EINVAL, NULL, "--%s needs a value: %s", flag->name,
                           flag->value);
    if (strcmp(flag->name, "config") == 0)
        return take_path(line, value, problem);
    line->flags[line->flag_count++] = (struct config_flag){flag->name, value};
    return 0;
}

int command_line_init(struct command_line *line, char **argv, int first, bool takes_path,
                      struct problem *problem)
{
    size_t count = 0;
    int error = 0;

    while (argv[count])
        count++;
    *line = (struct command_line){.argv = argv, .flags = calloc(count + 1, sizeof(*line->flags))};
    if (!line->flags)
        return problem_no_memory(problem);

    for (char **cursor = argv + first; !error && *cursor; cursor++) {
        const char *word = *cursor;

        if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0 ||
            (cursor == argv + 1 && strcmp(word, "help") == 0))
            line->wants_help = true;
        else if (strcmp(word, "--version") == 0 || strcmp(word, "-V") == 0)
            line->wants_version = true;
        else if (span_starts_with(span_of(word), SPAN("--")))
            error = take_flag(line, &cursor, problem);
        else if (word[0] == '-')
            error = refuse_flag(word, problem);
        else if (takes_path)
            error = take_path(line, word, problem);
        else
            error = refuse_word(line, cursor, problem);
    }
    return error;
}

void command_line_deinit(struct command_line *line)
{
    free(line->flags);
}

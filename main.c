/* Picks the subcommand. admin/process/modules.c wires the control plane to the data plane. */
#include <stdlib.h>

#include "admin/ctl/ctl.h"
#include "admin/process/check.h"
#include "admin/process/run.h"
#include "lb/base/log.h"

static bool is_command(char **argv, const char *name)
{
    return argv[1] && strcmp(argv[1], name) == 0;
}

static int print_schema(void)
{
    json_t *schema = config_schema();
    bool is_printed = json_dumpf(schema, stdout, JSON_INDENT(2)) == 0 && puts("") >= 0;

    json_decref(schema);
    return is_printed ? EXIT_SUCCESS : EXIT_FAILURE;
}

static void suggest_ctl(const struct command_line *line)
{
    fprintf(stderr, "ringlb: unknown command %s; for a running ringlb, write: ringlb ctl",
            *line->stray);
    for (size_t i = 0; i < line->flag_count; i++)
        if (!strcmp(line->flags[i].name, "admin") || !strcmp(line->flags[i].name, "token-file"))
            fprintf(stderr, " --%s %s", line->flags[i].name, line->flags[i].value);
    for (char **word = line->stray; *word; word++)
        fprintf(stderr, " %s", *word);
    fputc('\n', stderr);
}

static int run(const struct command_line *line, bool is_check)
{
    if (line->wants_help) {
        command_line_print_help(stdout);
        return EXIT_SUCCESS;
    }
    if (line->wants_version) {
        puts("ringlb " RINGLB_VERSION);
        return EXIT_SUCCESS;
    }
    if (!line->config_path && !line->flag_count) {
        command_line_print_help(stderr);
        return EXIT_USAGE;
    }
    if (is_check)
        return check_run(line);
    log_start();
    int status = daemon_run(line);
    log_stop();
    return status;
}

int main(int argc, char **argv)
{
    struct command_line line;
    struct problem problem;
    int status = EXIT_USAGE;

    if (argc < 1)
        return status;
    if (is_command(argv, "ctl"))
        return ctl_main(argc - 1, argv + 1);
    if (is_command(argv, "schema") && argc == 2)
        return print_schema();

    bool is_check = is_command(argv, "check");
    int first = is_check || is_command(argv, "run") ? 2 : 1;
    if (!command_line_init(&line, argv, first, is_check, &problem))
        status = run(&line, is_check);
    else if (line.stray && ctl_has_verb(*line.stray))
        suggest_ctl(&line);
    else
        fprintf(stderr, "ringlb: %s; see ringlb --help\n", problem.message);
    command_line_deinit(&line);
    return status;
}

/* The flags of `ringlb` and `ringlb check`. */
#pragma once

#include <stdio.h>

#include "admin/config/config.h"

#define EXIT_USAGE 2

struct command_line {
    char **argv;             /* as the process got it, for an upgrade */
    const char *config_path; /* may be NULL */
    struct config_flag *flags;
    size_t flag_count;
    char **stray; /* where in `argv` a word was refused that is no flag; or NULL */
    bool wants_help, wants_version;
};

/* Reads argv from index `first` on; a word that is no flag names the config if `takes_path`.
 * Borrows `argv`. Returns 0, or -errno with a problem; call command_line_deinit() either way. */
int command_line_init(struct command_line *line, char **argv, int first, bool takes_path,
                      struct problem *problem);
void command_line_deinit(struct command_line *line);

void command_line_print_help(FILE *to);

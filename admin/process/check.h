/* `ringlb check`: all that a start checks, and the warnings that it logs. It changes nothing, and
 * can run beside a ringlb that holds the ports and the state file. */
#pragma once

#include "admin/process/command_line.h"

int check_run(const struct command_line *line); /* returns the exit status */

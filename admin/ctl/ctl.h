/* `ringlb ctl`: the admin API's command-line client. */
#pragma once

#include <stdbool.h>

/* argv[0] is "ctl". Returns the process's exit status. Sets up and tears down libcurl itself. */
int ctl_main(int argc, char **argv);

bool ctl_has_verb(const char *name);

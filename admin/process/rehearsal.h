/* For `ringlb check`: whether a start could open the files and addresses that it needs. Nothing is
 * created, locked or listened on, and what a running ringlb may hold does not count as taken. */
#pragma once

#include "admin/process/loaded_config.h"

/* Each returns 0, or -errno with a problem, and logs a warning for what a start would survive. */
int rehearse_files(const struct loaded_config *loaded, struct problem *problem);
int rehearse_addresses(const struct settings *settings, const struct admin_settings *admin,
                       struct problem *problem);

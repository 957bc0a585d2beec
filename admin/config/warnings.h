/* What a valid config says that cannot work. None of it is refused, since a config that once
 * started must go on starting. */
#pragma once

#include <jansson.h>

#define CONFIG_WARNINGS_MAX 50

/* For a normal config that can be built: a list of "place: what is wrong; what to do". After
 * CONFIG_WARNINGS_MAX, a last entry counts the rest. `in_force`, which may be NULL, is the config
 * with the API's changes: what its routes and pools use is in use. NULL when memory is out. */
json_t *config_warnings(const json_t *config, const char *config_path, const json_t *in_force);

void config_log_warnings(const json_t *config, const char *config_path, const json_t *in_force);

/* What a valid config says that cannot work. None of it is refused, since a config that once
 * started must go on starting. */
#pragma once

#include <jansson.h>

#define CONFIG_WARNINGS_MAX 50

/* For a normal config that can be built: a list of "place: what is wrong; what to do". After
 * CONFIG_WARNINGS_MAX, a last entry counts the rest. `api_routes`, which may be NULL, are the
 * routes in force: a pool that they lead to is in use. NULL when memory is out. */
json_t *config_warnings(const json_t *config, const char *config_path, const json_t *api_routes);

void config_log_warnings(const json_t *config, const char *config_path, const json_t *api_routes);

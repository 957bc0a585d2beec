/* The mistakes that newcomers make most, recognised so that the message can say what to write
 * instead. Each is asked only once something has failed. Private to this folder. */
#pragma once

#include "admin/config/field.h"

/* For text that is not JSON, with its comments blanked: what it seems to be instead, or NULL. */
const char *slip_of_format(struct span text);

/* Each rewords `problem` and returns -EINVAL, or leaves it alone and returns 0. */

/* An unknown field that is another server's word, or belongs in another object. */
int slip_of_field(struct problem *problem, const struct config_section *section, const char *name,
                  bool has_near_miss);

/* A port alone, or several values in one text, given for one value of `field`. */
int slip_of_value(struct problem *problem, const json_t *given, const struct config_field *field);

/* The same for a flag's value. */
int slip_of_flag(struct problem *problem, const struct config_flag *flag,
                 const struct config_field *field);

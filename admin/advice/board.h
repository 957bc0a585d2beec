/* Findings that are in force. For the control thread. */
#pragma once

#include "admin/advice/findings.h"
#include "admin/control/control.h"

/* Replaces *held, which may be NULL, by `fresh`, which it takes, less what the pools ignore. Logs
 * each finding that is new. *held ends as NULL if there are none. A NULL `fresh` changes nothing.
 */
void board_post(json_t **held, json_t *fresh, const struct control *control);

bool board_has(json_t *held, enum advice_code code);
void board_list(json_t **list, json_t *held); /* appends them as json_list_add() does */

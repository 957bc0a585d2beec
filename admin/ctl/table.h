/* Prints a JSON array of objects as an aligned table. */
#pragma once

#include <jansson.h>

#define TABLE_COLUMNS_MAX 16

enum cell_kind {
    CELL_TEXT,
    CELL_LIST, /* an array of strings */
    CELL_HEALTH,
    CELL_FLAG,
    CELL_COUNT,
    CELL_MILLISECONDS,
    CELL_PERCENT, /* a fraction */
    CELL_BAR,     /* a fraction, drawn against the column's largest */
};

struct column {
    const char *title; /* NULL ends a list */
    const char *field;
    enum cell_kind kind;
};

/* To stdout. A value that is absent or null appears as "-". A column whose title begins with "?" is
 * left out unless some row has true or a number above 0 in it. */
void table_print(const struct column *all, const json_t *rows);

/* How ctl ends, and how it writes other people's text. Whatever is not printable ASCII appears as
 * \xNN, so that no name, key or reply can steer a terminal or upset a column. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "lb/base/span.h"

/* Scripts depend on these numbers. */
enum ctl_status {
    CTL_OK = 0,
    CTL_FAILED = 1,
    CTL_USAGE = 2,
    CTL_UNREACHABLE = 3,
    CTL_DENIED = 4,
    CTL_NOT_FOUND = 5,
    CTL_TIMED_OUT = 6,
    CTL_ADVICE = 7,
};

#define TERMINAL_TEXT_MAX 2048 /* longer text is cut, and ends in "..." */

struct terminal_text {
    char bytes[TERMINAL_TEXT_MAX];
};

struct terminal_text terminal_escape(struct span text);

/* A string field of `object`, escaped; "-" when it is absent or null. */
struct terminal_text terminal_field(const json_t *object, const char *field);

/* Writes one escaped line to stderr, and returns `status`. */
enum ctl_status terminal_fail(enum ctl_status status, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

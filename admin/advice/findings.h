/* Pieces of advice, as a JSON object from what each is about to {code, pool, message, fix}. Pure.
 */
#pragma once

#include <jansson.h>

#include "admin/config/advice_codes.h"
#include "lb/base/span.h"

#define FINDING_TEXT_MAX 1024

/* Text that grows, and is cut when it is full. Zeroed, it is empty. */
struct wording {
    size_t length;
    char text[FINDING_TEXT_MAX];
};

struct finding {
    enum advice_code code;
    const char *pool;    /* may be NULL */
    const char *subject; /* tells apart those with one code and pool; may be NULL */
    struct wording message, fix;
};

void wording_add(struct wording *wording, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Adds a command between backticks: ringlb ctl, for that pool, with these arguments. */
void wording_add_ctl(struct wording *wording, const char *pool, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Without memory, or for NULL `findings`, it is left out. */
void findings_add(json_t *findings, const struct finding *finding);

/* The latest changes of health and of config: lines of the log that are also kept in memory. For
 * any thread, but not for a request's path. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define EVENTS_KEPT 100       /* of each kind, so that a flapping upstream hides no change */
#define EVENT_MESSAGE_MAX 512 /* with its NUL; a longer one is kept cut, and ends in "..." */

enum event_kind {
    EVENT_HEALTH,
    EVENT_CONFIG,
    EVENT_KIND_COUNT,
};

struct event {
    uint64_t id;     /* counts from 1, over all kinds */
    int64_t time_ms; /* Unix */
    enum event_kind kind;
    const char *level;
    char *pool; /* NULL when it is about no one pool */
    char *message;
};

/* Logs the line as log_write() does, and keeps it. `level` is a string constant. */
void event_write(const char *level, enum event_kind kind, const char *pool, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

#define event_info(...) event_write("info", __VA_ARGS__)
#define event_warning(...) event_write("warning", __VA_ARGS__)
#define event_error(...) event_write("error", __VA_ARGS__)

/* Newest first, under a lock: `visit` must neither write an event nor keep the pointer. */
void events_visit(void (*visit)(const struct event *event, void *context), void *context);

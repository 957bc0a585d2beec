/* One list in the order of time. A kind that has its fill loses its oldest entry. */
#include "lb/base/events.h"

#include <limits.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "lb/base/log.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct event events[EVENT_KIND_COUNT * EVENTS_KEPT];
static size_t count, count_by_kind[EVENT_KIND_COUNT];
static uint64_t last_id;

/* Never within a UTF-8 character. */
static void shorten(char *message)
{
    size_t length = EVENT_MESSAGE_MAX - sizeof("...");

    if (strlen(message) < EVENT_MESSAGE_MAX)
        return;
    while (length && ((unsigned char)message[length] & 0xc0) == 0x80)
        length--;
    memcpy(message + length, "...", sizeof("..."));
}

static void drop_oldest(enum event_kind kind)
{
    size_t i = 0;

    while (events[i].kind != kind)
        i++;
    free(events[i].pool);
    free(events[i].message);
    memmove(&events[i], &events[i + 1], (--count - i) * sizeof(*events));
    count_by_kind[kind]--;
}

static void keep(struct event event)
{
    struct timespec now;

    pthread_mutex_lock(&lock);
    clock_gettime(CLOCK_REALTIME, &now);
    event.time_ms = (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
    event.id = ++last_id;
    if (count_by_kind[event.kind] == EVENTS_KEPT)
        drop_oldest(event.kind);
    count_by_kind[event.kind]++;
    events[count++] = event;
    pthread_mutex_unlock(&lock);
}

void event_write(const char *level, enum event_kind kind, const char *pool, const char *format, ...)
{
    struct event event = {.kind = kind, .level = level};
    char message[PIPE_BUF];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    log_write(level, "%s", message);

    shorten(message);
    event.message = strdup(message);
    event.pool = pool ? strdup(pool) : NULL;
    if (event.message && (event.pool || !pool)) {
        keep(event);
    } else {
        free(event.message);
        free(event.pool);
    }
}

void events_visit(void (*visit)(const struct event *event, void *context), void *context)
{
    pthread_mutex_lock(&lock);
    for (size_t i = count; i > 0; i--)
        visit(&events[i - 1], context);
    pthread_mutex_unlock(&lock);
}

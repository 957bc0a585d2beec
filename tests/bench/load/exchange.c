/* Decides which request comes next, and checks and counts the answers, in every protocol. */
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "load.h"

struct tally tally;

static uint64_t turn_end_ns;
static size_t turn_requests;
static unsigned long next_key;

uint64_t now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

void *resize(void *memory, size_t size)
{
    memory = realloc(memory, size);
    if (!memory)
        err(1, "realloc");
    return memory;
}

void turn_begin(uint64_t milliseconds, size_t requests)
{
    tally = (struct tally){.latencies_us = tally.latencies_us,
                           .latencies_capacity = tally.latencies_capacity};
    turn_end_ns = now_ns() + milliseconds * 1000000;
    turn_requests = requests;
}

bool turn_wants_more(void)
{
    return tally.begun < turn_requests ||
           (turn_requests && (tally.begun % plan.request_count || now_ns() < turn_end_ns));
}

void exchange_begin(struct exchange *exchange)
{
    *exchange = (struct exchange){.request = &plan.requests[tally.begun++ % plan.request_count],
                                  .key = next_key++ % plan.keys,
                                  .began_ns = now_ns()};
}

void exchange_cookie(const struct client *client, const struct exchange *exchange, char *out,
                     size_t size)
{
    snprintf(out, size, "theme=dark; sid=7f3a9c1e5b2d8046e1c9a7%010lu; %s",
             client->pin ? (unsigned long)(client->pin - plan.pins) : exchange->key,
             client->pin ? client->pin->value : "consent=yes");
}

void exchange_field(const struct client *client, struct exchange *exchange, const char *name,
                    const char *value)
{
    if (strcasecmp(name, "x-read") == 0)
        exchange->upstream_read_bytes = strtoul(value, NULL, 10);
    else if (client->pin && strcasecmp(name, "x-upstream") == 0)
        exchange->is_from_pin = strcmp(value, client->pin->name) == 0;
}

void exchange_end(const struct client *client, struct exchange *exchange)
{
    const struct request *request = exchange->request;

    if (exchange->status != (plan.protocol == &websocket ? 101 : 200))
        errx(1, "%s: status %lu", request->path, exchange->status);
    if (exchange->answer_bytes != request->answer_bytes)
        errx(1, "%s: %zu bytes came, not %zu", request->path, exchange->answer_bytes,
             request->answer_bytes);
    if (exchange->upstream_read_bytes != request->upload_bytes)
        errx(1, "%s: the upstream read %zu bytes, not %zu", request->path,
             exchange->upstream_read_bytes, request->upload_bytes);
    if (client->pin && !exchange->is_from_pin)
        errx(1, "%s: the pin to %s was not honoured", request->path, client->pin->name);
    if (tally.done == tally.latencies_capacity) {
        tally.latencies_capacity = 2 * tally.done + 1024;
        tally.latencies_us =
            resize(tally.latencies_us, tally.latencies_capacity * sizeof(uint32_t));
    }
    tally.latencies_us[tally.done++] = (now_ns() - exchange->began_ns) / 1000;
    exchange->request = NULL;
}

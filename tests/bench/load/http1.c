/* HTTP/1.1 with one request at a time, and the WebSocket that such a connection can become. */
#include <stdlib.h>
#include <string.h>

#include "load.h"
#include "websocket.h"

static void write_text(struct client *client, const char *text)
{
    client_write(client, text, strlen(text));
}

static void write_field(struct client *client, const char *name, const char *value)
{
    write_text(client, name);
    write_text(client, ": ");
    write_text(client, value);
    write_text(client, "\r\n");
}

/* All but the empty line. */
static void write_head(struct client *client, const struct exchange *exchange)
{
    char cookie[HEAD_MAX];

    write_text(client, exchange->request->upload_bytes ? "POST " : "GET ");
    write_text(client, exchange->request->path);
    write_text(client, " HTTP/1.1\r\nHost: www.example.com\r\n");
    for (size_t i = 0; i < plan.field_count; i++)
        write_field(client, plan.fields[i].name, plan.fields[i].value);
    exchange_cookie(client, exchange, cookie, sizeof cookie);
    write_field(client, "Cookie", cookie);
}

static void send_request(struct client *client, struct exchange *exchange)
{
    const struct request *request = exchange->request;
    char length[24];

    write_head(client, exchange);
    if (plan.reconnects)
        write_field(client, "Connection", "close");
    if (request->is_chunked) {
        write_field(client, "Transfer-Encoding", "chunked");
    } else if (request->upload_bytes) {
        snprintf(length, sizeof length, "%zu", request->upload_bytes);
        write_field(client, "Content-Length", length);
    }
    write_text(client, "\r\n");
    if (request->body_bytes > CHUNK_BYTES) {
        client->tail = request->body;
        client->tail_bytes = request->body_bytes;
    } else if (request->body_bytes) {
        client_write(client, request->body, request->body_bytes);
    }
}

static void end_answer(struct client *client)
{
    client->state = ANSWER_HEAD;
    if (plan.reconnects)
        client->awaits_close = true;
    else
        exchange_end(client, client->exchanges);
}

/* Collects text up to `ending`. Returns the bytes taken; the text is whole if text_bytes is 0. */
static size_t collect(struct client *client, const char *data, size_t size, const char *ending)
{
    size_t had = client->text_bytes, room = HEAD_MAX - 1 - had, taken = size < room ? size : room;
    char *end;

    memcpy(client->text + had, data, taken);
    end = memmem(client->text, had + taken, ending, strlen(ending));
    if (!end && taken == room)
        errx(1, "a head or a line is over %d bytes", HEAD_MAX);
    client->text_bytes = end ? 0 : had + taken;
    if (!end)
        return taken;
    *end = '\0';
    return end + strlen(ending) - client->text - had;
}

static void read_head(struct client *client)
{
    char *rest, *line = strtok_r(client->text, "\r\n", &rest);

    if (!line || strncmp(line, "HTTP/1.1 ", 9) != 0)
        errx(1, "an answer has no status line");
    client->exchanges->status = strtoul(line + 9, NULL, 10);
    client->state = ANSWER_BODY;
    client->remaining = 0;
    while ((line = strtok_r(NULL, "\r\n", &rest))) {
        char *value = strchr(line, ':');

        if (!value)
            errx(1, "a field has no colon: %s", line);
        *value++ = '\0';
        value += strspn(value, " ");
        if (strcasecmp(line, "content-length") == 0)
            client->remaining = strtoul(value, NULL, 10);
        else if (strcasecmp(line, "transfer-encoding") == 0)
            client->state = ANSWER_CHUNK_SIZE;
        else
            exchange_field(client, client->exchanges, line, value);
    }
    if (client->state == ANSWER_BODY && !client->remaining)
        end_answer(client);
}

/* Also gets the empty line that ends a chunk. */
static void read_chunk_size(struct client *client)
{
    if (!client->text[0])
        return;
    client->remaining = strtoul(client->text, NULL, 16);
    client->state = client->remaining ? ANSWER_CHUNK : ANSWER_TRAILER;
}

static size_t read_body(struct client *client, size_t size)
{
    size_t taken = size < client->remaining ? size : client->remaining;

    client->exchanges->answer_bytes += taken;
    client->remaining -= taken;
    if (!client->remaining && client->state == ANSWER_CHUNK)
        client->state = ANSWER_CHUNK_SIZE;
    else if (!client->remaining)
        end_answer(client);
    return taken;
}

static size_t read_step(struct client *client, const char *data, size_t size)
{
    size_t taken;

    if (client->state == ANSWER_BODY || client->state == ANSWER_CHUNK)
        return read_body(client, size);
    taken = collect(client, data, size, client->state == ANSWER_HEAD ? "\r\n\r\n" : "\r\n");
    if (client->text_bytes)
        return taken;
    if (client->state == ANSWER_HEAD)
        read_head(client);
    else if (client->state == ANSWER_CHUNK_SIZE)
        read_chunk_size(client);
    else if (!client->text[0])
        end_answer(client);
    return taken;
}

static void receive_answer(struct client *client, const char *data, size_t size)
{
    for (size_t at = 0; at < size; at += read_step(client, data + at, size - at))
        if (!client->exchanges->request || client->awaits_close)
            errx(1, "%zu bytes came that nothing asked for", size - at);
}

const struct protocol http1 = {"http1", "\x08http/1.1", send_request, receive_answer, NULL};

static void send_frame(struct client *client, struct exchange *exchange)
{
    static const unsigned char frame[CLIENT_FRAME_BYTES] = {
        FINAL_BINARY_FRAME, MASKED | MESSAGE_BYTES, 1, 2, 3, 4};

    client_write(client, frame, sizeof frame);
    exchange->status = 101;
    client->state = ANSWER_BODY;
    client->remaining = SERVER_FRAME_BYTES;
}

static void send_message(struct client *client, struct exchange *exchange)
{
    if (client->is_upgraded) {
        send_frame(client, exchange);
        return;
    }
    write_head(client, exchange);
    write_text(client, "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
                       "Sec-WebSocket-Key: " WEBSOCKET_KEY "\r\n\r\n");
}

static void receive_message(struct client *client, const char *data, size_t size)
{
    if (client->is_upgraded) {
        receive_answer(client, data, size);
        return;
    }
    if (collect(client, data, size, "\r\n\r\n") == size && client->text_bytes)
        return;
    if (strncmp(client->text, "HTTP/1.1 101", 12) != 0)
        errx(1, "the WebSocket was refused:\n%s", client->text);
    client->is_upgraded = true;
    send_frame(client, client->exchanges);
}

const struct protocol websocket = {"websocket", "\x08http/1.1", send_message, receive_message,
                                   NULL};

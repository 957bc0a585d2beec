/* HTTP/2, with windows as wide as a browser's. An upload that is "chunked" states no length. */
#include <nghttp2/nghttp2.h>
#include <stdlib.h>
#include <string.h>

#include "load.h"

enum {
    STREAM_WINDOW = 6 << 20,
    CONNECTION_WINDOW = 15 << 20,
    OUTPUT_BYTES = 64 * 1024
};

static void check(ssize_t result)
{
    if (result < 0)
        errx(1, "HTTP/2: %s", nghttp2_strerror(result));
}

static int on_field(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                    size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags,
                    void *client)
{
    struct exchange *exchange = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);

    (void)name_size, (void)value_size, (void)flags;
    if (strcmp((const char *)name, ":status") == 0)
        exchange->status = strtoul((const char *)value, NULL, 10);
    else
        exchange_field(client, exchange, (const char *)name, (const char *)value);
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t id, const uint8_t *data,
                   size_t size, void *client)
{
    struct exchange *exchange = nghttp2_session_get_stream_user_data(session, id);

    (void)flags, (void)data, (void)client;
    exchange->answer_bytes += size;
    return 0;
}

static int on_close(nghttp2_session *session, int32_t id, uint32_t code, void *client)
{
    if (code != NGHTTP2_NO_ERROR)
        errx(1, "a stream was reset: %s", nghttp2_http2_strerror(code));
    exchange_end(client, nghttp2_session_get_stream_user_data(session, id));
    return 0;
}

static ssize_t read_upload(nghttp2_session *session, int32_t id, uint8_t *out, size_t size,
                           uint32_t *flags, nghttp2_data_source *source, void *client)
{
    struct exchange *exchange = source->ptr;
    size_t remaining = exchange->request->upload_bytes - exchange->sent_bytes;

    (void)session, (void)id, (void)client;
    if (size >= remaining) {
        size = remaining;
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    }
    memset(out, 'x', size);
    exchange->sent_bytes += size;
    return size;
}

static void open_session(struct client *client)
{
    const nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_ENABLE_PUSH, 0}, {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, STREAM_WINDOW}};
    nghttp2_session_callbacks *callbacks;

    check(nghttp2_session_callbacks_new(&callbacks));
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_field);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_close);
    check(nghttp2_session_client_new(&client->session, callbacks, client));
    nghttp2_session_callbacks_del(callbacks);
    check(nghttp2_submit_settings(client->session, 0, settings, 2));
    check(nghttp2_session_set_local_window_size(client->session, 0, 0, CONNECTION_WINDOW));
}

static nghttp2_nv field(const char *name, const char *value)
{
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0};
}

static void send_request(struct client *client, struct exchange *exchange)
{
    const struct request *request = exchange->request;
    nghttp2_data_provider upload = {.source.ptr = exchange, .read_callback = read_upload};
    nghttp2_nv fields[LIST_MAX + 6];
    char cookie[HEAD_MAX], length[24];
    size_t count = 0;

    if (!client->session)
        open_session(client);
    fields[count++] = field(":method", request->upload_bytes ? "POST" : "GET");
    fields[count++] = field(":scheme", plan.uses_tls ? "https" : "http");
    fields[count++] = field(":authority", "www.example.com");
    fields[count++] = field(":path", request->path);
    for (size_t i = 0; i < plan.field_count; i++)
        fields[count++] = field(plan.fields[i].name, plan.fields[i].value);
    exchange_cookie(client, exchange, cookie, sizeof cookie);
    fields[count++] = field("cookie", cookie);
    if (request->upload_bytes && !request->is_chunked) {
        snprintf(length, sizeof length, "%zu", request->upload_bytes);
        fields[count++] = field("content-length", length);
    }
    check(nghttp2_submit_request(client->session, NULL, fields, count,
                                 request->upload_bytes ? &upload : NULL, exchange));
}

static void receive(struct client *client, const char *data, size_t size)
{
    check(nghttp2_session_mem_recv(client->session, (const uint8_t *)data, size));
}

static void produce(struct client *client)
{
    while (client->output_bytes < OUTPUT_BYTES) {
        const uint8_t *data;
        ssize_t size = nghttp2_session_mem_send(client->session, &data);

        check(size);
        if (size == 0)
            return;
        client_write(client, data, size);
    }
}

const struct protocol http2 = {"http2", "\x02h2", send_request, receive, produce};

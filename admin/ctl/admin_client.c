/* The admin API over one libcurl handle, which keeps its connection between calls. */
#include "admin/ctl/admin_client.h"

#include <curl/curl.h>
#include <stdlib.h>

#include "admin/config/config.h"
#include "admin/config/token.h"
#include "lb/base/buffer.h"

#define REPLY_SIZE_MAX (256U << 20)

struct admin_client {
    CURL *curl;
    struct curl_slist *headers;
    const char *address; /* as written */
    char origin[HOST_NAME_LENGTH_MAX + sizeof("https://[]:65535")];
    char error[CURL_ERROR_SIZE];
    struct buffer reply;
};

static const char *option_or_variable(const char *option, const char *variable)
{
    const char *value = option ? option : getenv(variable);

    return option || (value && value[0]) ? value : NULL;
}

static enum ctl_status set_address(struct admin_client *client, const char *text)
{
    struct address address;
    struct problem problem;

    if (address_parse(&address, text, &problem) < 0)
        return terminal_fail(CTL_USAGE, "the admin address: %s", problem.message);
    client->address = text;
    if (!address.is_name && address.socket.any.sa_family == AF_UNIX) {
        curl_easy_setopt(client->curl, CURLOPT_UNIX_SOCKET_PATH, address.socket.local.sun_path);
        snprintf(client->origin, sizeof(client->origin), "http://localhost");
        return CTL_OK;
    }
    snprintf(client->origin, sizeof(client->origin),
             strchr(address.host, ':') ? "%s://[%s]:%u" : "%s://%s:%u",
             address.is_tls ? "https" : "http", address.host[0] ? address.host : "127.0.0.1",
             address.port);
    return CTL_OK;
}

static enum ctl_status add_header(struct admin_client *client, const char *line)
{
    struct curl_slist *headers = curl_slist_append(client->headers, line);

    if (!headers)
        return terminal_fail(CTL_FAILED, "out of memory");
    client->headers = headers;
    return CTL_OK;
}

static enum ctl_status set_token(struct admin_client *client, const struct options *options)
{
    char token[TOKEN_LENGTH_MAX + 1], line[sizeof("Authorization: Bearer ") + TOKEN_LENGTH_MAX];
    const char *text = options->token_file ? NULL : option_or_variable(NULL, "RINGLB_TOKEN");
    const char *path = option_or_variable(options->token_file, "RINGLB_TOKEN_FILE");
    struct problem problem;

    if (!text && !path)
        return CTL_OK;
    if (text ? token_parse(token, span_of(text), "RINGLB_TOKEN", &problem)
             : token_read(token, path, &problem))
        return terminal_fail(CTL_USAGE, "the token: %s", problem.message);
    snprintf(line, sizeof(line), "Authorization: Bearer %s", token);
    return add_header(client, line);
}

static size_t keep_reply(char *bytes, size_t size, size_t count, void *context)
{
    struct buffer *reply = context;
    struct span part = {bytes, size * count};

    if (buffer_length(reply) + part.len > REPLY_SIZE_MAX || buffer_append(reply, part) < 0)
        return 0;
    return part.len;
}

static enum ctl_status configure(struct admin_client *client, const struct options *options)
{
    const char *address = option_or_variable(options->admin, "RINGLB_ADMIN");
    const char *ca_file = option_or_variable(options->ca_file, "RINGLB_CA_FILE");
    enum ctl_status status;

    if ((status = set_address(client, address ? address : CONFIG_ADMIN_ADDRESS)) ||
        (status = set_token(client, options)) ||
        (status = add_header(client, "Content-Type: application/json")))
        return status;
    if (ca_file)
        curl_easy_setopt(client->curl, CURLOPT_CAINFO, ca_file);
    curl_easy_setopt(client->curl, CURLOPT_PROXY, "");
    curl_easy_setopt(client->curl, CURLOPT_PATH_AS_IS, 1L); /* ".." is a name like any other */
    curl_easy_setopt(client->curl, CURLOPT_TIMEOUT_MS, (long)options->call_timeout_ms);
    curl_easy_setopt(client->curl, CURLOPT_USERAGENT, "ringlb-ctl/" RINGLB_VERSION);
    curl_easy_setopt(client->curl, CURLOPT_HTTPHEADER, client->headers);
    curl_easy_setopt(client->curl, CURLOPT_ERRORBUFFER, client->error);
    curl_easy_setopt(client->curl, CURLOPT_WRITEFUNCTION, keep_reply);
    curl_easy_setopt(client->curl, CURLOPT_WRITEDATA, &client->reply);
    return CTL_OK;
}

enum ctl_status admin_client_new(struct admin_client **out, const struct options *options)
{
    struct admin_client *client = calloc(1, sizeof(*client));
    enum ctl_status status;

    if (client)
        client->curl = curl_easy_init();
    if (client && client->curl)
        status = configure(client, options);
    else
        status = terminal_fail(CTL_FAILED, "cannot set up libcurl");
    if (status)
        admin_client_free(client);
    else
        *out = client;
    return status;
}

void admin_client_free(struct admin_client *client)
{
    if (!client)
        return;
    curl_easy_cleanup(client->curl);
    curl_slist_free_all(client->headers);
    buffer_deinit(&client->reply);
    free(client);
}

static bool put_escaped(FILE *url, const char *prefix, const char *text)
{
    char *escaped;

    if (!text)
        return true;
    escaped = curl_easy_escape(NULL, text, 0);
    if (!escaped)
        return false;
    fprintf(url, "%s%s", prefix, escaped);
    curl_free(escaped);
    return true;
}

static bool set_url(struct admin_client *client, const struct call *call)
{
    char *text = NULL;
    size_t length;
    FILE *url = open_memstream(&text, &length);
    bool is_set;

    if (!url)
        return false;
    is_set = fprintf(url, "%s%s", client->origin, call->is_unversioned ? "" : "/v1") > 0 &&
             put_escaped(url, "/pools/", call->pool) && fputs(call->route, url) >= 0 &&
             put_escaped(url, "/", call->name) && put_escaped(url, "?", call->parameter) &&
             put_escaped(url, "=", call->value);
    is_set =
        fclose(url) == 0 && is_set && curl_easy_setopt(client->curl, CURLOPT_URL, text) == CURLE_OK;
    free(text);
    return is_set;
}

static bool set_method(struct admin_client *client, const struct call *call)
{
    char *body;
    bool is_set;

    curl_easy_setopt(client->curl, CURLOPT_CUSTOMREQUEST, call->method);
    if (!call->method)
        return curl_easy_setopt(client->curl, CURLOPT_HTTPGET, 1L) == CURLE_OK;
    body = call->body ? json_dumps(call->body, JSON_COMPACT) : strdup("");
    is_set = body && curl_easy_setopt(client->curl, CURLOPT_COPYPOSTFIELDS, body) == CURLE_OK;
    free(body);
    return is_set;
}

static enum ctl_status report_refusal(const struct admin_client *client, long code,
                                      const json_t *reply)
{
    const char *detail = json_string_value(json_object_get(reply, "detail"));
    enum ctl_status status = code == 404 ? CTL_NOT_FOUND : code == 403 ? CTL_DENIED : CTL_FAILED;

    if (!detail)
        return terminal_fail(CTL_UNREACHABLE, "%s answered %ld, but is not ringlb's admin API",
                             client->address, code);
    if (code == 401)
        return terminal_fail(CTL_DENIED, "the token is missing or wrong: give --token-file, or "
                                         "set RINGLB_TOKEN or RINGLB_TOKEN_FILE");
    return terminal_fail(status, "%s", detail);
}

static json_t *parse_reply(struct admin_client *client, long *code)
{
    curl_easy_getinfo(client->curl, CURLINFO_RESPONSE_CODE, code);
    return json_loadb(buffer_content(&client->reply).ptr, buffer_length(&client->reply),
                      JSON_ALLOW_NUL, NULL);
}

enum ctl_status admin_client_call(struct admin_client *client, const struct call *call,
                                  json_t **reply)
{
    enum ctl_status status;
    CURLcode result;
    json_t *body;
    long code = 0;

    if (!set_url(client, call) || !set_method(client, call))
        return terminal_fail(CTL_FAILED, "out of memory");
    buffer_deinit(&client->reply);
    result = curl_easy_perform(client->curl);
    if (result != CURLE_OK)
        return terminal_fail(CTL_UNREACHABLE, "no answer from the admin API at %s: %s",
                             client->address,
                             client->error[0] ? client->error : curl_easy_strerror(result));
    body = parse_reply(client, &code);
    if (code / 100 == 2 && json_is_object(body)) {
        *reply = body;
        return CTL_OK;
    }
    status = report_refusal(client, code, body);
    json_decref(body);
    return status;
}

json_t *admin_client_try(struct admin_client *client, const struct call *call)
{
    long code = 0;

    buffer_deinit(&client->reply);
    if (!set_url(client, call) || !set_method(client, call) ||
        curl_easy_perform(client->curl) != CURLE_OK)
        return NULL;
    json_auto_t *body = parse_reply(client, &code);
    return code / 100 == 2 && json_is_object(body) ? json_incref(body) : NULL;
}

bool reply_has_text(const json_t *object, const char *field, const char *text)
{
    const char *value = json_string_value(json_object_get(object, field));

    return value && strcmp(value, text) == 0;
}

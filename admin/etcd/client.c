/* A call alternates between a pause and one request: its own, or one for a token. All calls share
 * the endpoint in use, which moves on whenever it fails. */
#include "admin/etcd/client.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "admin/base/timer.h"
#include "lb/base/secret_file.h"
#include "lb/tls/tls.h"

#define REPLY_SIZE_MAX (64U << 20)
#define PASSWORD_SIZE_MAX 4096
#define ROUND_PAUSE_MS 100 /* after every endpoint has failed */
#define CALL_TIMEOUTS 2    /* how long a call may last, in units of the request timeout */
#define PATIENT_CALL_TIMEOUTS 5

struct etcd_client {
    uv_loop_t *loop;
    const struct etcd_settings *settings;
    struct fetcher *fetcher;
    char *credentials;   /* the body that asks for a token; NULL without a user */
    char *authorization; /* the header with the token */
    uint32_t endpoint;
    bool is_away; /* the last call found no endpoint that works */
};

struct etcd_call {
    uv_timer_t timer;
    struct etcd_client *client;
    struct etcd_request request;
    char *body;
    struct fetch *fetch;
    uint64_t started_ms;
    uint32_t endpoint, failures, unreachable;
    bool is_authenticating, has_authenticated, is_in_doubt;
    char failure[512];
};

enum etcd_verdict {
    VERDICT_ANSWERED,
    VERDICT_NEEDS_TOKEN,
    VERDICT_NEEDS_NO_TOKEN,
    VERDICT_REFUSED,     /* and every other endpoint would say the same */
    VERDICT_UNREACHABLE, /* these two did not act on the request */
    VERDICT_NO_LEADER,
    VERDICT_UNKNOWN,
};

static void send_request(uv_timer_t *timer);

int etcd_post(struct fetch **out, struct etcd_client *client, const char *method,
              struct fetch_request request)
{
    bool needs_token = request.body != client->credentials;
    /* A member that is cut off from its cluster then says so, instead of hanging. */
    const char *headers[] = {"Grpc-Metadata-hasleader: true", "Content-Type: application/json",
                             needs_token ? client->authorization : NULL, NULL};
    char *url;

    if (asprintf(&url, "%s/v3/%s", etcd_client_endpoint(client), method) < 0)
        return -ENOMEM;
    request.url = url;
    request.headers = headers;
    request.tls = &client->settings->tls;
    request.reuses_connections = request.progress == NULL;
    request.connect_timeout_ms = client->settings->timeout_ms;
    request.body_max = REPLY_SIZE_MAX;
    int error = fetch_start(out, client->fetcher, &request);
    free(url);
    return error;
}

/* A unary method puts its error at the top, and a streaming one under "error". */
static const char *message_of(const json_t *body)
{
    const json_t *error = json_object_get(body, "error");

    return json_string_value(json_object_get(json_is_object(error) ? error : body, "message"));
}

static enum etcd_verdict judge(const struct fetch_result *result, const json_t *body)
{
    static const char *const token_errors[] = {"invalid auth token", "user name is empty",
                                               "revision of auth store is old"};
    const char *message = message_of(body);

    if (result->outcome == FETCH_UNREACHABLE)
        return VERDICT_UNREACHABLE;
    if (!message)
        return result->status == 200 && json_is_object(body) ? VERDICT_ANSWERED : VERDICT_UNKNOWN;
    for (size_t i = 0; i < ARRAY_LENGTH(token_errors); i++)
        if (strstr(message, token_errors[i]))
            return VERDICT_NEEDS_TOKEN;
    if (strstr(message, "authentication is not enabled"))
        return VERDICT_NEEDS_NO_TOKEN;
    if (strcmp(message, "etcdserver: no leader") == 0)
        return VERDICT_NO_LEADER;
    bool is_clients_fault = result->status >= 400 && result->status < 500;
    bool is_cut_short = result->status == 408 || result->status == 499;
    return is_clients_fault && !is_cut_short ? VERDICT_REFUSED : VERDICT_UNKNOWN;
}

static void describe_failure(struct etcd_call *call, const struct fetch_result *result,
                             const json_t *body)
{
    const char *endpoint = call->client->settings->endpoints[call->endpoint];
    const char *message = message_of(body) ? message_of(body) : result->error;

    if (message[0])
        snprintf(call->failure, sizeof(call->failure), "%s: %s", endpoint, message);
    else
        snprintf(call->failure, sizeof(call->failure),
                 "%s: status %u, and not an answer of etcd's v3 JSON gateway", endpoint,
                 result->status);
}

static void finish(struct etcd_call *call, json_t *body)
{
    struct etcd_reply reply = {body, call->failure, call->is_in_doubt};

    call->request.done(call->request.context, &reply);
    etcd_call_cancel(call);
}

static uint64_t time_left_ms(const struct etcd_call *call)
{
    uint64_t timeouts =
        call->request.is_patient && call->is_in_doubt ? PATIENT_CALL_TIMEOUTS : CALL_TIMEOUTS;
    uint64_t end_ms = call->started_ms + timeouts * call->client->settings->timeout_ms;
    uint64_t now_ms = uv_now(call->timer.loop);

    return end_ms > now_ms ? end_ms - now_ms : 0;
}

/* Going round again rides out an election. It is no use when no member is running, or when an
 * earlier call has already waited in vain. */
static bool is_worth_another_try(const struct etcd_call *call)
{
    uint32_t count = call->client->settings->endpoint_count;

    if (time_left_ms(call) <= ROUND_PAUSE_MS)
        return false;
    if (call->request.is_patient && call->is_in_doubt)
        return true;
    return call->unreachable < count && (call->failures < count || !call->client->is_away);
}

static void drop_token(struct etcd_client *client)
{
    free(client->authorization);
    client->authorization = NULL;
}

/* A token names a position in etcd's log, and a member waits to reach that before it judges the
 * token. In a rebuilt cluster it waits in vain, so a request without an answer costs the token. */
static void fail_over(struct etcd_call *call, enum etcd_verdict verdict)
{
    struct etcd_client *client = call->client;
    uint32_t count = client->settings->endpoint_count;

    if (client->endpoint == call->endpoint)
        client->endpoint = (client->endpoint + 1) % count;
    if (verdict == VERDICT_UNKNOWN)
        drop_token(client);
    call->failures++;
    call->unreachable = verdict == VERDICT_UNREACHABLE ? call->unreachable + 1 : 0;
    call->is_in_doubt |= verdict == VERDICT_UNKNOWN && !call->is_authenticating;
    call->has_authenticated = false;
    if (is_worth_another_try(call)) {
        uv_timer_start(&call->timer, send_request, call->failures % count ? 0 : ROUND_PAUSE_MS, 0);
        return;
    }
    client->is_away = true;
    finish(call, NULL);
}

/* If `body` has none, as when authentication is off, the call goes on without one. */
static void take_token(struct etcd_call *call, const json_t *body)
{
    const char *token = json_string_value(json_object_get(body, "token"));
    struct etcd_client *client = call->client;

    drop_token(client);
    if (!token || strpbrk(token, "\r\n") ||
        asprintf(&client->authorization, "Authorization: %s", token) < 0)
        client->authorization = NULL;
    call->is_authenticating = false;
    call->has_authenticated = true;
    uv_timer_start(&call->timer, send_request, 0, 0);
}

static void on_fetched(void *context, const struct fetch_result *result)
{
    struct etcd_call *call = context;
    json_t *body = json_loadb(result->body.ptr, result->body.len, JSON_DISABLE_EOF_CHECK, NULL);
    enum etcd_verdict verdict = judge(result, body);

    call->fetch = NULL;
    describe_failure(call, result, body);
    if (call->is_authenticating &&
        (verdict == VERDICT_ANSWERED || verdict == VERDICT_NEEDS_NO_TOKEN)) {
        take_token(call, body);
    } else if (verdict == VERDICT_ANSWERED) {
        call->client->is_away = false;
        finish(call, body);
    } else if (verdict == VERDICT_REFUSED ||
               (verdict == VERDICT_NEEDS_TOKEN && !call->client->credentials)) {
        finish(call, NULL);
    } else if (verdict == VERDICT_NEEDS_TOKEN && !call->has_authenticated &&
               !call->is_authenticating) {
        call->is_authenticating = true;
        uv_timer_start(&call->timer, send_request, 0, 0);
    } else {
        fail_over(call, verdict);
    }
    json_decref(body);
}

static void send_request(uv_timer_t *timer)
{
    struct etcd_call *call = timer->data;
    struct etcd_client *client = call->client;
    uint64_t left_ms = time_left_ms(call) + 1;
    uint32_t timeout_ms = client->settings->timeout_ms;
    struct fetch_request request = {
        .body = call->is_authenticating ? client->credentials : call->body,
        .timeout_ms = left_ms < timeout_ms ? (uint32_t)left_ms : timeout_ms,
        .done = on_fetched,
        .context = call,
    };

    call->endpoint = client->endpoint;
    if (etcd_post(&call->fetch, client,
                  call->is_authenticating ? "auth/authenticate" : call->request.method,
                  request) < 0) {
        snprintf(call->failure, sizeof(call->failure), "out of memory");
        finish(call, NULL);
    }
}

int etcd_call_start(struct etcd_call **out, struct etcd_client *client,
                    const struct etcd_request *request)
{
    char *body = json_dumps(request->body, JSON_COMPACT);
    struct etcd_call *call = body ? malloc(sizeof(*call)) : NULL;

    json_decref(request->body);
    if (!call) {
        free(body);
        return -ENOMEM;
    }
    uv_update_time(client->loop);
    *call = (struct etcd_call){
        .client = client, .request = *request, .body = body, .started_ms = uv_now(client->loop)};
    uv_timer_init(client->loop, &call->timer);
    call->timer.data = call;
    uv_timer_start(&call->timer, send_request, 0, 0);
    *out = call;
    return 0;
}

void etcd_call_cancel(struct etcd_call *call)
{
    if (!call)
        return;
    fetch_cancel(call->fetch);
    free(call->body);
    timer_close_and_free(&call->timer);
}

static int read_credentials(struct etcd_client *client, struct problem *problem)
{
    const char *path = client->settings->password_file;
    char password[PASSWORD_SIZE_MAX + sizeof("\r\n")];
    int length = secret_file_read(password, sizeof(password), path, "etcd.password_file", problem);

    if (length < 0)
        return length;
    json_t *body =
        json_pack("{s:s, s:s}", "name", client->settings->username, "password", password);
    client->credentials = json_dumps(body, JSON_COMPACT);
    json_decref(body);
    if (!client->credentials || length == 0 || length > PASSWORD_SIZE_MAX)
        return problem_set(problem, -EINVAL, "etcd.password_file",
                           "the first line of %s must be the password: 1 to %d bytes of UTF-8",
                           path, PASSWORD_SIZE_MAX);
    return 0;
}

/* libcurl reads the files for each connection; a bad one should be found at start-up. */
static int check_tls_files(const struct upstream_tls_settings *tls, struct problem *problem)
{
    struct tls_context *context;

    if (!tls->ca_file && !tls->certificate)
        return 0;
    int error = tls_client_context_new(&context, tls, problem);
    if (error)
        return problem_set(problem, error, "etcd.tls", "%s", problem->message);
    tls_context_unref(context);
    return 0;
}

static int read_files(struct etcd_client *client, struct problem *problem)
{
    int error = check_tls_files(&client->settings->tls, problem);

    return error || !client->settings->password_file ? error : read_credentials(client, problem);
}

int etcd_check_files(const struct etcd_settings *settings, struct problem *problem)
{
    struct etcd_client client = {.settings = settings};
    int error = read_files(&client, problem);

    free(client.credentials);
    return error;
}

int etcd_client_new(struct etcd_client **out, uv_loop_t *loop, const struct etcd_settings *settings,
                    struct problem *problem)
{
    struct etcd_client *client = calloc(1, sizeof(*client));

    if (!client || fetcher_new(&client->fetcher, loop) < 0) {
        free(client);
        return problem_no_memory(problem);
    }
    client->loop = loop;
    client->settings = settings;
    int error = read_files(client, problem);
    if (error) {
        etcd_client_free(client);
        return error;
    }
    *out = client;
    return 0;
}

void etcd_client_free(struct etcd_client *client)
{
    if (!client)
        return;
    fetcher_free(client->fetcher);
    free(client->credentials);
    free(client->authorization);
    free(client);
}

const char *etcd_client_endpoint(const struct etcd_client *client)
{
    return client->settings->endpoints[client->endpoint];
}

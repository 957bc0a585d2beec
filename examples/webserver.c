/* A small web server to put behind ringlb. Every answer says which server gave it.
 *
 *     webserver NAME PORT
 *
 * It listens on 127.0.0.1, prints its address (port 0 picks a free one), and runs until SIGTERM
 * or SIGINT. Like many applications it keeps sessions in its own memory: /login begins one, and
 * /account gives 401 unless this very process knows it. Any other path gets a greeting. */
#include <arpa/inet.h>
#include <inttypes.h>
#include <microhttpd.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#define SESSIONS_MAX 4096 /* one more login replaces the oldest */

/* Only libmicrohttpd's one thread uses it. */
struct site {
    const char *name;
    char *text;
    struct MHD_Response *greeting;
    uint64_t sessions[SESSIONS_MAX];
    size_t logins;
};

static struct MHD_Response *page_new(const struct site *site, const char *text)
{
    struct MHD_Response *page =
        MHD_create_response_from_buffer(strlen(text), (void *)text, MHD_RESPMEM_PERSISTENT);

    if (page) {
        MHD_add_response_header(page, "Content-Type", "text/plain; charset=utf-8");
        MHD_add_response_header(page, "X-Served-By", site->name);
    }
    return page;
}

/* Takes `page`, which may be NULL. */
static enum MHD_Result send_page(struct MHD_Connection *connection, unsigned status,
                                 struct MHD_Response *page)
{
    if (!page)
        return MHD_NO;
    enum MHD_Result result = MHD_queue_response(connection, status, page);
    MHD_destroy_response(page);
    return result;
}

static enum MHD_Result log_in(struct site *site, struct MHD_Connection *connection)
{
    uint64_t id;
    char cookie[64];

    if (getrandom(&id, sizeof(id), 0) != sizeof(id))
        return MHD_NO;
    site->sessions[site->logins++ % SESSIONS_MAX] = id;
    snprintf(cookie, sizeof(cookie), "session=%016" PRIx64 "; Path=/; HttpOnly", id);

    struct MHD_Response *page = page_new(site, site->text);
    if (page)
        MHD_add_response_header(page, "Set-Cookie", cookie);
    return send_page(connection, MHD_HTTP_OK, page);
}

static bool is_logged_in(const struct site *site, struct MHD_Connection *connection)
{
    const char *cookie = MHD_lookup_connection_value(connection, MHD_COOKIE_KIND, "session");

    if (!cookie)
        return false;
    uint64_t id = strtoull(cookie, NULL, 16);
    for (size_t i = 0; i < site->logins && i < SESSIONS_MAX; i++)
        if (site->sessions[i] == id)
            return true;
    return false;
}

static enum MHD_Result answer(void *context, struct MHD_Connection *connection, const char *url,
                              const char *method, const char *version, const char *upload,
                              size_t *upload_size, void **seen)
{
    struct site *site = context;

    (void)method, (void)version, (void)upload;

    /* Answering before the whole request is in would make libmicrohttpd close the connection. */
    if (!*seen || *upload_size) {
        *seen = connection;
        *upload_size = 0;
        return MHD_YES;
    }
    if (strcmp(url, "/login") == 0)
        return log_in(site, connection);
    if (strcmp(url, "/account") == 0 && !is_logged_in(site, connection))
        return send_page(connection, MHD_HTTP_UNAUTHORIZED, page_new(site, "Not logged in\n"));
    return MHD_queue_response(connection, MHD_HTTP_OK, site->greeting);
}

static int serve_until_signalled(struct site *site, uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    sigset_t signals;
    int received;

    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);

    struct MHD_Daemon *server =
        MHD_start_daemon(MHD_USE_AUTO_INTERNAL_THREAD | MHD_USE_ERROR_LOG, port, NULL, NULL, answer,
                         site, MHD_OPTION_SOCK_ADDR, &address, MHD_OPTION_END);
    if (!server)
        return EXIT_FAILURE;
    printf("listening on 127.0.0.1:%u\n",
           MHD_get_daemon_info(server, MHD_DAEMON_INFO_BIND_PORT)->port);
    fflush(stdout);

    sigwait(&signals, &received);
    MHD_stop_daemon(server);
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    char *end = NULL;
    unsigned long port = argc == 3 ? strtoul(argv[2], &end, 10) : 0;

    if (!end || end == argv[2] || *end || port > UINT16_MAX) {
        fputs("usage: webserver NAME PORT\n", stderr);
        return EXIT_FAILURE;
    }

    struct site site = {.name = argv[1]};
    if (asprintf(&site.text, "Hello from %s\n", site.name) < 0)
        site.text = NULL;
    site.greeting = site.text ? page_new(&site, site.text) : NULL;

    int status = EXIT_FAILURE;
    if (site.greeting) {
        status = serve_until_signalled(&site, (uint16_t)port);
        MHD_destroy_response(site.greeting);
    } else {
        fputs("webserver: out of memory\n", stderr);
    }
    free(site.text);
    return status;
}

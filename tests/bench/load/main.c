/* Reads the plan from the command line, and then takes a turn for each line of standard input:
 *
 *   each            every client makes one request, one after the other
 *   busy MS COUNT   all are kept busy for at least so long and so many requests
 *
 * A turn ends with no request under way, so its counts are exact. They are printed as JSON. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "load.h"

#define USAGE                                                                                      \
    "usage: bench_load -p PORT [-P http1|http2|websocket] [-c CLIENTS] [-m STREAMS] [-k KEYS]\n"   \
    "    [-t (TLS)] [-n (a new connection each time)] [-r (resume)] [-H NAME=VALUE]...\n"          \
    "    [-s UPSTREAM=COOKIE]... PATH,ANSWER_BYTES,UPLOAD_BYTES,IS_CHUNKED..."

struct plan plan = {.protocol = &http1, .clients = 1, .streams = 1, .keys = 1};

static struct client *clients;

static unsigned long number(const char *text, unsigned long least, unsigned long most)
{
    char *end = NULL;
    unsigned long value = text ? strtoul(text, &end, 10) : 0;

    if (!text || end == text || *end || value < least || value > most)
        errx(2, "expected a number from %lu to %lu, not \"%s\"", least, most, text ? text : "");
    return value;
}

static void add_pair(struct pair *pairs, size_t *count, char *text)
{
    const char *name = strsep(&text, "=");

    if (!text || *count == LIST_MAX)
        errx(2, "expected NAME=VALUE, at most %d times", LIST_MAX);
    pairs[(*count)++] = (struct pair){name, text};
}

static void make_body(struct request *request)
{
    FILE *body = open_memstream(&request->body, &request->body_bytes);
    char chunk[CHUNK_BYTES];

    if (!body)
        err(1, "open_memstream");
    memset(chunk, 'x', sizeof chunk);
    for (size_t left = request->upload_bytes, size; left; left -= size) {
        size = left < CHUNK_BYTES ? left : CHUNK_BYTES;
        if (request->is_chunked)
            fprintf(body, "%zx\r\n%.*s\r\n%s", size, (int)size, chunk,
                    size == left ? "0\r\n\r\n" : "");
        else
            fwrite(chunk, 1, size, body);
    }
    if (fclose(body) != 0)
        err(1, "making a body");
}

static void add_request(char *text)
{
    struct request *request = &plan.requests[plan.request_count++];

    request->path = strsep(&text, ",");
    request->answer_bytes = number(strsep(&text, ","), 0, 1 << 30);
    request->upload_bytes = number(strsep(&text, ","), 0, 1 << 30);
    request->is_chunked = number(text, 0, request->upload_bytes > 0);
    make_body(request);
}

static const struct protocol *protocol_named(const char *name)
{
    const struct protocol *protocols[] = {&http1, &http2, &websocket};

    for (size_t i = 0; i < sizeof protocols / sizeof *protocols; i++)
        if (strcmp(name, protocols[i]->name) == 0)
            return protocols[i];
    errx(2, "no such protocol: %s", name);
}

static void read_option(int option)
{
    if (option == 'p')
        plan.port = number(optarg, 1, 65535);
    else if (option == 'P')
        plan.protocol = protocol_named(optarg);
    else if (option == 'c')
        plan.clients = number(optarg, 1, 100000);
    else if (option == 'm')
        plan.streams = number(optarg, 1, STREAMS_MAX);
    else if (option == 'k')
        plan.keys = number(optarg, 1, 1000000000);
    else if (option == 't')
        plan.uses_tls = true;
    else if (option == 'n')
        plan.reconnects = true;
    else if (option == 'r')
        plan.resumes = true;
    else if (option == 'H')
        add_pair(plan.fields, &plan.field_count, optarg);
    else if (option == 's')
        add_pair(plan.pins, &plan.pin_count, optarg);
    else
        errx(2, USAGE);
}

static void read_plan(int argc, char **argv)
{
    for (int option; (option = getopt(argc, argv, "p:P:c:m:k:tnrH:s:")) != -1;)
        read_option(option);
    if (!plan.port || optind == argc || argc - optind > LIST_MAX)
        errx(2, USAGE);
    if ((plan.streams > 1 && plan.protocol != &http2) ||
        (plan.reconnects && plan.protocol != &http1))
        errx(2, "-m needs http2, and -n needs http1");
    while (optind < argc)
        add_request(argv[optind++]);
}

static void finish_requests(void)
{
    while (tally.done < tally.begun)
        clients_wait();
}

static void take_turn(char *line)
{
    const char *command = strsep(&line, " \n");

    if (strcmp(command, "each") == 0) {
        turn_begin(0, 0);
        for (size_t i = 0; i < plan.clients; i++) {
            client_begin(&clients[i], clients[i].exchanges);
            client_flush(&clients[i]);
            finish_requests();
        }
    } else if (strcmp(command, "busy") == 0) {
        unsigned long milliseconds = number(strsep(&line, " "), 0, 3600000);

        turn_begin(milliseconds, number(strsep(&line, "\n"), 1, 100000000));
        for (size_t i = 0; i < plan.clients; i++)
            client_fill(&clients[i]);
        finish_requests();
    } else {
        errx(2, "no such command: %s", command);
    }
}

static int compare_latencies(const void *left, const void *right)
{
    uint32_t a = *(const uint32_t *)left, b = *(const uint32_t *)right;

    return (a > b) - (a < b);
}

static void report(uint64_t elapsed_ns)
{
    qsort(tally.latencies_us, tally.done, sizeof(uint32_t), compare_latencies);
    printf("{\"requests\": %zu, \"seconds\": %f, \"p99\": %u, \"handshakes\": %zu, "
           "\"resumed\": %zu, \"tickets\": %zu}\n",
           tally.done, elapsed_ns / 1e9, tally.latencies_us[tally.done * 99 / 100],
           tally.handshakes, tally.resumed, tally.tickets);
    fflush(stdout);
}

int main(int argc, char **argv)
{
    char line[100];

    read_plan(argc, argv);
    signal(SIGPIPE, SIG_IGN);
    clients_init();
    clients = resize(NULL, plan.clients * sizeof *clients);
    for (size_t i = 0; i < plan.clients; i++)
        clients[i] = (struct client){.fd = -1,
                                     .pin = plan.pin_count ? &plan.pins[i % plan.pin_count] : NULL};
    while (fgets(line, sizeof line, stdin)) {
        uint64_t began_ns = now_ns();

        take_turn(line);
        report(now_ns() - began_ns);
    }
    return 0;
}

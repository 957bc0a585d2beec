/* The benchmark's WebSocket upstream: `bench_echo PORT` listens on loopback, accepts every upgrade,
 * and answers each message with one of the same size. */
#include <err.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "websocket.h"

enum {
    DESCRIPTORS_MAX = 65536,
    EVENTS_MAX = 64,
    HEAD_END_BYTES = 4
};

static struct peer {
    size_t head_end_seen, frame_seen;
} peers[DESCRIPTORS_MAX];

static void watch(int epoll_fd, int fd)
{
    struct epoll_event event = {.events = EPOLLIN, .data.fd = fd};

    if (fd < 0 || fd >= DESCRIPTORS_MAX || epoll_ctl(epoll_fd, EPOLL_CTL_ADD, fd, &event) < 0)
        err(1, "taking a connection");
    peers[fd] = (struct peer){0};
}

/* A client waits for each answer, so there is always room to send, and a failure shows there. */
static void serve(int fd)
{
    static const char head[] = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\n"
                               "Upgrade: websocket\r\n"
                               "Sec-WebSocket-Accept: " WEBSOCKET_ACCEPT "\r\n\r\n";
    static const unsigned char frame[SERVER_FRAME_BYTES] = {FINAL_BINARY_FRAME, MESSAGE_BYTES};
    struct peer *peer = &peers[fd];
    char data[4096];
    ssize_t size = recv(fd, data, sizeof data, 0), at = 0;

    if (size <= 0) {
        close(fd);
        return;
    }
    for (; at < size && peer->head_end_seen < HEAD_END_BYTES; at++) {
        if (data[at] != "\r\n\r\n"[peer->head_end_seen])
            peer->head_end_seen = 0;
        else if (++peer->head_end_seen == HEAD_END_BYTES)
            send(fd, head, sizeof head - 1, MSG_NOSIGNAL);
    }
    peer->frame_seen += size - at;
    for (; peer->frame_seen >= CLIENT_FRAME_BYTES; peer->frame_seen -= CLIENT_FRAME_BYTES)
        send(fd, frame, sizeof frame, MSG_NOSIGNAL);
}

int main(int argc, char **argv)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int listener = socket(AF_INET, SOCK_STREAM, 0), epoll_fd = epoll_create1(0);
    unsigned long port = argc == 2 ? strtoul(argv[1], NULL, 10) : 0;

    if (port < 1 || port > 65535)
        errx(2, "usage: bench_echo PORT");
    address.sin_port = htons(port);
    if (listener < 0 ||
        setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) < 0 ||
        bind(listener, (struct sockaddr *)&address, sizeof address) < 0 ||
        listen(listener, 4096) < 0)
        err(1, "listening");
    watch(epoll_fd, listener);
    for (;;) {
        struct epoll_event events[EVENTS_MAX];
        int count = epoll_wait(epoll_fd, events, EVENTS_MAX, -1);

        for (int i = 0; i < count; i++) {
            if (events[i].data.fd == listener)
                watch(epoll_fd, accept(listener, NULL, NULL));
            else
                serve(events[i].data.fd);
        }
    }
}

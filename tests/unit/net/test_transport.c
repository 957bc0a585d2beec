/* The kernel's limit on silence, and batches of output, on a connection over loopback. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <poll.h>
#include <sched.h>
#include <sys/param.h>
#include <unistd.h>

#include "lb/base/block.h"
#include "lb/net/listen_socket.h"
#include "lb/net/tcp.h"
#include "lb/net/transport.h"

static struct loop loop;
static struct listen_socket *listener;
static struct transport *outgoing;
static int accepted;

static int option_of(int fd, int level, int option)
{
    int value;
    socklen_t size = sizeof(value);

    assert_int_equal(getsockopt(fd, level, option, &value, &size), 0);
    return value;
}

static int silence_limit_of(int fd)
{
    return option_of(fd, IPPROTO_TCP, TCP_USER_TIMEOUT);
}

static void listen_on_loopback(void)
{
    struct socket_address address = {
        .v4 = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)},
        .length = sizeof(address.v4),
    };
    struct problem problem;

    assert_int_equal(listen_socket_open(&listener, &address, false, 1, &problem), 0);
    setsockopt(listener->fds[0], SOL_SOCKET, SO_RCVBUF, &(int){16384}, sizeof(int));
}

static int connect_pair(void **state)
{
    (void)state;
    listen_on_loopback();
    assert_int_equal(loop_init(&loop), 0);
    assert_int_equal(transport_connect(&outgoing, &loop, &listener->bound, NULL), 0);
    while (transport_establish(outgoing) == TRANSPORT_WAIT)
        uv_run(&loop.uv, UV_RUN_ONCE);
    poll(&(struct pollfd){.fd = listener->fds[0], .events = POLLIN}, 1, -1);
    accepted = accept(listener->fds[0], NULL, NULL);
    return accepted < 0;
}

static int close_pair(void **state)
{
    (void)state;
    transport_abort(outgoing);
    close(accepted);
    listen_socket_unref(listener);
    loop_deinit(&loop);
    block_cache_clear();
    return 0;
}

static void await_backlog(enum tcp_backlog wanted)
{
    while (tcp_backlog_of(outgoing->watch.fd) != wanted)
        sched_yield();
}

static void run_window_check(void)
{
    assert_false(list_is_empty(&outgoing->window_check.link));
    timer_stop(&outgoing->window_check);
    outgoing->window_check.expire(&outgoing->window_check);
}

static void both_ends_probe_a_silent_peer(void **state)
{
    const int fds[] = {accepted, outgoing->watch.fd};

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(fds); i++) {
        assert_true(option_of(fds[i], SOL_SOCKET, SO_KEEPALIVE));
        assert_true(option_of(fds[i], IPPROTO_TCP, TCP_NODELAY));
        assert_int_equal(option_of(fds[i], IPPROTO_TCP, TCP_KEEPIDLE), 60);
        assert_int_equal(silence_limit_of(fds[i]), TCP_SILENCE_MAX_MS);
    }
}

static void an_adopted_listener_gains_the_options(void **state)
{
    struct listen_socket *adopted;
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    (void)state;
    assert_int_equal(listen_socket_adopt(&adopted, &fd, 1), 0);
    assert_true(option_of(fd, SOL_SOCKET, SO_KEEPALIVE));
    assert_int_equal(silence_limit_of(fd), TCP_SILENCE_MAX_MS);
    listen_socket_unref(adopted);
}

static void a_reader_that_pauses_is_spared_until_it_reads_again(void **state)
{
    static char bytes[200000];

    (void)state;
    setsockopt(outgoing->watch.fd, SOL_SOCKET, SO_SNDBUF, &(int){sizeof(bytes)}, sizeof(int));
    transport_write(outgoing, (struct span){bytes, sizeof(bytes)});
    await_backlog(BACKLOG_REFUSED);
    run_window_check();
    assert_int_equal(silence_limit_of(outgoing->watch.fd), 0);

    assert_int_equal(recv(accepted, bytes, outgoing->sent, MSG_WAITALL), outgoing->sent);
    await_backlog(BACKLOG_NONE);
    run_window_check();
    assert_int_equal(silence_limit_of(outgoing->watch.fd), TCP_SILENCE_MAX_MS);
    assert_true(list_is_empty(&outgoing->window_check.link));
}

/* Writes pieces too small to be sent by themselves, and runs no task. Returns the largest send. */
static uint64_t write_until_full(uint64_t most)
{
    static const char piece[1024];
    uint64_t largest = 0;

    while (outgoing->sent < most && !transport_is_full(outgoing)) {
        uint64_t before = outgoing->sent;

        transport_write(outgoing, (struct span){piece, sizeof(piece)});
        largest = MAX(largest, outgoing->sent - before);
    }
    return largest;
}

static void batches_grow_while_the_kernel_takes_them(void **state)
{
    (void)state;
    setsockopt(outgoing->watch.fd, SOL_SOCKET, SO_SNDBUF, &(int){200000}, sizeof(int));
    assert_int_equal(write_until_full(1), 64 << 10);
    assert_int_equal(write_until_full(outgoing->sent + 1), 128 << 10);
}

static void full_http2_frames_share_a_send(void **state)
{
    static const char header[9], payload[16384];

    (void)state;
    for (int i = 0; i < 3; i++) {
        transport_write(outgoing, (struct span){header, sizeof(header)});
        transport_write(outgoing, (struct span){payload, sizeof(payload)});
    }
    assert_int_equal(outgoing->sent, 0);
    assert_int_equal(transport_queued(outgoing), 3 * (sizeof(header) + sizeof(payload)));
}

static void little_is_queued_before_a_slow_reader(void **state)
{
    (void)state;
    setsockopt(outgoing->watch.fd, SOL_SOCKET, SO_SNDBUF, &(int){4096}, sizeof(int));
    write_until_full(UINT64_MAX);
    assert_in_range(transport_queued(outgoing), 1, TRANSPORT_FULL_BYTES + 1024);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(both_ends_probe_a_silent_peer, connect_pair, close_pair),
        cmocka_unit_test(an_adopted_listener_gains_the_options),
        cmocka_unit_test_setup_teardown(a_reader_that_pauses_is_spared_until_it_reads_again,
                                        connect_pair, close_pair),
        cmocka_unit_test_setup_teardown(batches_grow_while_the_kernel_takes_them, connect_pair,
                                        close_pair),
        cmocka_unit_test_setup_teardown(full_http2_frames_share_a_send, connect_pair, close_pair),
        cmocka_unit_test_setup_teardown(little_is_queued_before_a_slow_reader, connect_pair,
                                        close_pair),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

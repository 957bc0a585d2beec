"""How connections end: nothing under way is cut, and nothing that was cut looks whole."""

import signal
import socket

import pytest

from harness import answer, request, wait_until
from harness.certificates import tls_listener
from harness.pauses import unless_paused
from harness.slow_network import DelayingRelay, connect_narrow
from harness.tcp_table import TIME_WAIT, find, is_held, ports_of

BODY = bytes(range(256)) * 1200  # more than a narrow reader takes, and less than our kernel does


@pytest.mark.parametrize("cause", ["stop", "keep_alive"])
def test_a_slow_reader_that_speaks_again_keeps_its_download(proxy, echo, authority, site, cause):
    listeners = [{"address": "127.0.0.1:0"}, tls_listener(site)]
    lb = proxy(echo(handler=lambda _: answer(body=BODY)), top={
        "listeners": listeners, "timeouts": {"keep_alive": "1h" if cause == "stop" else "1ms"}})
    clients = [connect_narrow(lb.address), connect_narrow(lb.address),
               connect_narrow(lb.addresses[1], authority.client_context())]
    for client, headers in zip(clients, [{}, {"Connection": "close"}, {}]):
        client.send(request(headers=headers))
    half_closed = connect_narrow(lb.address)
    half_closed.send(request())
    half_closed.shut_sending()
    heads = [client.read_head() for client in clients]
    idler = lb.connect()
    assert idler.ask(request()).body == BODY
    assert all(is_held(client, lb.port) for client in clients[:2])
    if cause == "stop":
        lb.signal(signal.SIGTERM)

    # The others have been silent for longer than this one, which has everything and is let go.
    assert idler.read_to_end() == b""
    wait_until(lambda: not is_held(idler, lb.port))
    assert is_held(half_closed, lb.port) and half_closed.read_response().body == BODY
    for client, head in zip(clients, heads):
        client.send("\r\n")
        assert client.read_body(head).body == BODY
        client.close()
    if cause == "stop":
        assert lb.wait() == 0


def test_a_closing_connection_is_given_up_when_its_reader_stalls(proxy, echo):
    lb = proxy(echo(handler=lambda _: answer(body=BODY)), top={"timeouts": {"body": "200ms"}})
    client = connect_narrow(lb.address)
    client.send(request(headers={"Connection": "close"}))
    assert client.read_head().status == 200
    wait_until(lambda: not is_held(client, lb.port))


def test_a_reset_is_noticed_behind_input_that_nobody_reads(both_ends_with):
    both_ends = both_ends_with(timeouts={"response": "1h"})
    both_ends.client.send(request("PUT", "/", {"Content-Length": 1 << 30}))
    both_ends.server.read_head()
    both_ends.client.socket.settimeout(0.2)
    with pytest.raises(TimeoutError):
        while True:
            both_ends.client.send(BODY)
    both_ends.client.reset()
    wait_until(lambda: both_ends.lb.admin.upstreams()["a"]["active"] == 0)


@pytest.mark.parametrize("ending", ["close_notify", "FIN", "half a record"])
def test_a_tls_answer_without_framing_is_whole_only_with_close_notify(scripted, proxy, site,
                                                                      ending):
    upstream = scripted(tls=site.server_context())
    client = proxy(f"https://{upstream.address}", tls={"verify": False}).connect()
    client.send(request())
    server = upstream.accept()
    server.read_request()
    server.send(answer(body=None) + b"text")
    head = client.read_head()
    if ending == "close_notify":
        server.socket.unwrap()
        assert client.read_body(head).body == b"text"
        return
    if ending == "half a record":
        socket.socket.sendall(server.socket, b"\x17\x03\x03\x00\x40half")
    server.shut_sending()
    assert client.read_chunk() == b"text"
    assert client.closed()


def test_a_tls_answer_with_framing_needs_no_close_notify(scripted, proxy, site):
    def serve(peer):
        peer.read_request()
        peer.send(answer(headers={"Connection": "close"}, body="text"))

    upstream = scripted(serve, tls=site.server_context())
    assert proxy(f"https://{upstream.address}", tls={"verify": False}).get().body == b"text"


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_an_upstream_that_says_close_gets_to_close_first(scripted, proxy, site, own, scheme):
    upstream = scripted(tls=site.server_context() if scheme == "https" else None)
    relay = own(DelayingRelay(upstream.address, 0.01))
    lb = proxy(f"{scheme}://{relay.address}", tls={"verify": False})

    def attempt():
        client = lb.connect()
        client.send(request())
        server = upstream.accept()
        server.read_request()
        theirs, ours = ports_of(relay.peers[-1])
        server.send(answer(headers={"Connection": "close"}, body="text"))
        if scheme == "https":
            server.socket.unwrap()
        server.close()
        assert client.read_response().body == b"text"
        wait_until(lambda: not find(ours, theirs))
        wait_until(lambda: not (found := find(theirs, ours)) or found.state == TIME_WAIT)
        assert find(theirs, ours), "ringlb closed first"

    unless_paused(attempt, 0.5)  # for which ringlb waits


@pytest.mark.parametrize("headers, limits", [({"Connection": "close"}, {}),
                                             ({}, {"idle_upstream_connections": 0})])
def test_closing_first_leaves_no_port_in_use(both_ends_with, headers, limits):
    both_ends = both_ends_with(top={"limits": limits})
    both_ends.forward(request())
    theirs, ours = ports_of(both_ends.server)
    assert both_ends.reply(answer(headers=headers)).status == 200
    assert both_ends.server.read_to_end() == b""
    both_ends.server.close()
    wait_until(lambda: not find(ours, theirs))

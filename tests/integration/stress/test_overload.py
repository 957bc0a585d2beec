"""With too many clients, or too few descriptors or bytes, ringlb sheds load and then recovers."""

import collections
import contextlib
import mmap
import re
import resource
import time

from harness import BUILD, answer, chunked, config_of, request, wait_until


def outcome(client):
    """The status of the answer, or "closed"."""
    with contextlib.suppress(EOFError, ConnectionError):
        return client.read_response().status
    return "closed"


def is_serving(lb):
    with contextlib.suppress(EOFError, ConnectionError):
        return lb.get().status == 200


def rests(lb):
    before = lb.cpu_seconds()
    time.sleep(1)
    return lb.cpu_seconds() - before < 0.1


def test_clients_past_the_limit_get_503_until_others_leave(proxy, echo):
    upstream = echo()
    lb = proxy(upstream, top={"workers": 1, "limits": {"connections": 8}})
    admitted = [lb.connect() for _ in range(8)]
    for client in admitted:
        client.send(request("GET", "/hold"))
    wait_until(lambda: len(upstream.requests) == 8)

    refusal = lb.curl()
    assert (refusal.status, refusal.fault, refusal["Retry-After"]) == (503, "overloaded", "1")
    lb.wait_for_log("limits.connections is reached")
    assert len(upstream.requests) == 8 and lb.admin.call("GET", "/healthz").status == 200

    upstream.release.set()
    assert [outcome(client) for client in admitted] == [200] * 8
    for client in admitted:
        client.close()
    wait_until(lambda: is_serving(lb))


def test_running_out_of_descriptors(proxy, echo):
    upstream = echo()
    lb = proxy(upstream, ejection={"failures": 1})
    early = [lb.connect() for _ in range(20)]
    assert [client.ask(request()).status for client in early] == [200] * 20

    _, most = resource.prlimit(lb.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(lb.pid, resource.RLIMIT_NOFILE, (lb.descriptors() + 4, most))
    for client in early:
        client.send(request("GET", "/hold"))
    wait_until(lambda: any(client.readable() for client in early))
    late = [lb.connect() for _ in range(50)] + [lb.admin.connect()]
    wait_until(lambda: rests(lb), "it to stop spinning")

    upstream.release.set()
    assert {outcome(client) for client in early} - {"closed"} == {200, 503}
    for client in early + late:
        client.close()
    wait_until(lambda: is_serving(lb))
    assert lb.admin.upstreams()["a"]["healthy"], "the shortage was ours, not the upstream's"


def has_every_worker_served(lb):
    """Workers begin to accept just after "ready", and need memory for that."""
    lb.get("/", {"Max-Forwards": 0}, "OPTIONS")
    page = lb.admin.call("GET", "/metrics").text
    counts = re.findall(r"^ringlb_worker_requests_total\{.* (\S+)$", page, re.MULTILINE)
    return counts and all(map(float, counts))


def test_running_out_of_memory(ringlb, echo, tmp_path):
    framing = {"Transfer-Encoding": "chunked"}
    upstream = echo(handler=lambda seen: answer(
        200, framing | {"Set-Cookie": "sid=new"}, chunked("<", seen.body + b">")))
    with open(tmp_path / "odds", "w+b") as file:
        file.truncate(1)
        odds = mmap.mmap(file.fileno(), 1)
    lb = ringlb(config_of(upstream, key=["cookie:sid"]), env={
        "LD_PRELOAD": str(BUILD / "tests" / "starve.so"), "STARVE_ODDS": str(tmp_path / "odds"),
        "ASAN_OPTIONS": "verify_asan_link_order=0"})
    wait_until(lambda: has_every_worker_served(lb))

    outcomes = collections.Counter()
    for odds[0] in 255, 128, 64, 32, 16, 16, 8, 8:
        clients = {f"{number} ".encode() * number ** 2: lb.connect() for number in range(1, 60)}
        for body, client in clients.items():
            with contextlib.suppress(ConnectionError):
                client.send(request("PUT", "/", framing, chunked(body, trailers="X: 1\r\n")))
        for body, client in clients.items():
            with client, contextlib.suppress(EOFError, ConnectionError):
                response = client.read_response()
                assert response.status != 200 or response.body == b"<" + body + b">"
                outcomes[response.status] += 1
    assert 0 < outcomes[200] < 8 * 59 and set(outcomes) <= {200, 503}

    odds[0] = 0
    assert lb.get(method="PUT", body="again").body == b"<again>"
    wait_until(lambda: lb.admin.upstreams()["a"]["active"] == 0)


def test_five_thousand_dribbling_clients_do_not_keep_out_a_normal_one(proxy, webserver):
    lb = proxy(webserver(), top={"workers": 1, "timeouts": {"head": "5m"}})
    descriptors = lb.descriptors()
    dribblers = [lb.connect() for _ in range(5000)]
    wait_until(lambda: lb.descriptors() >= descriptors + 5000)

    *pieces, last = b"GE", b"T / HTTP/1.1\r\nHo", b"st: x\r\n\r", b"\n"
    for piece in pieces:
        for client in dribblers:
            client.send(piece)
        assert lb.curl().upstream == "a"
    assert lb.descriptors() < descriptors + 5010, "an unfinished head holds no upstream connection"

    for client in dribblers[::100]:
        assert client.ask(last).upstream == "a"
    for client in dribblers:
        client.reset()

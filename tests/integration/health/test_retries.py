"""A request goes to another connection or upstream exactly when that is safe."""

import random
import socket

import pytest

from harness import answer, chunked, request, wait_until
from harness.ports import split_address

BY_KEY = {"key": ["header:X-Key"]}


def warm(both_ends):
    """Leaves one idle connection to the upstream in the pool."""
    both_ends.forward(request())
    both_ends.reply(answer())


def dropping(seen):
    """A script that notes a request and closes without a word."""
    return lambda peer: seen.append(peer.read_request())


@pytest.mark.parametrize("how", ["close", "reset"])
def test_an_idempotent_request_on_a_dying_connection_is_retried_on_a_new_one(both_ends_with, how):
    both_ends = both_ends_with(ejection={"failures": 1})
    warm(both_ends)
    for method, body in [("GET", None), ("HEAD", None), ("OPTIONS", None), ("DELETE", None),
                         ("PUT", "content"), ("QUERY", "select")]:
        first = both_ends.forward(request(method, "/again", body=body))
        getattr(vars(both_ends).pop("server"), how)()
        assert both_ends.server.read_request() == first
        assert both_ends.lb.admin.upstreams()["a"]["healthy"]
        assert both_ends.reply(answer(), method).status == 200


def test_a_chunked_body_is_replayed(both_ends):
    warm(both_ends)
    first = both_ends.forward(
        request("PUT", "/", {"Transfer-Encoding": "chunked"}, chunked("a", "b")))
    vars(both_ends).pop("server").close()
    assert both_ends.server.read_request() == first


def test_a_body_is_replayed_from_the_middle_of_its_upload(both_ends):
    warm(both_ends)
    both_ends.client.send(request("PUT", "/", {"Content-Length": 6}, "one"))
    both_ends.server.read_until(b"one")
    vars(both_ends).pop("server").close()
    assert both_ends.forward("two").body == b"onetwo"


def test_a_put_that_left_in_large_pieces_is_replayed(both_ends_with):
    both_ends, body = both_ends_with(), random.Random(1).randbytes(60_000)
    warm(both_ends)
    both_ends.client.send(request("PUT", "/", {"Content-Length": len(body)}, body[:20_000]))
    both_ends.server.read_until(body[19_980:20_000])
    both_ends.client.send(body[20_000:])
    both_ends.server.read_until(body[-20:])
    vars(both_ends).pop("server").close()
    assert both_ends.server.read_request().body == body


def test_a_post_that_is_no_longer_kept_ends_at_its_length(both_ends_with):
    """Its rest can be spliced, which must leave the next request where it is."""
    body = random.Random(1).randbytes(50_000)
    both_ends = both_ends_with(top={"routes": [{"pool": "default", "max_body": len(body)}]})
    both_ends.client.send(request("POST", "/", {"Content-Length": len(body)}))
    both_ends.server.read_head()
    both_ends.client.send(body[:100])
    assert both_ends.server.read(100) == body[:100]
    both_ends.client.send(body[100:] + request("GET", "/next"))
    assert both_ends.server.read(len(body) - 100) == body[100:]
    assert both_ends.reply(answer()).status == 200
    assert both_ends.server.read_request().target == "/next"


def test_a_request_that_may_have_had_an_effect_is_sent_once(both_ends_with):
    both_ends = both_ends_with(top={"limits": {"retry_body_size": 1024}})
    for method, body in [("POST", "order"), ("POST", None), ("PATCH", "x"), ("BAN", None),
                         ("PUT", "too long to keep" * 100)]:
        warm(both_ends)
        both_ends.forward(request(method, body=body))
        vars(both_ends).pop("server").close()
        response = both_ends.client.read_response()
        assert (response.status, response.fault) == (502, "upstream_closed"), method
        both_ends.restart()
    assert both_ends.forward(request("GET", "/last")).target == "/last"


def test_a_post_succeeds_after_the_upstream_closed_while_idle(both_ends):
    warm(both_ends)
    vars(both_ends).pop("server").hang_up()
    assert both_ends.forward(request("POST", body="order")).body == b"order"
    assert both_ends.reply(answer()).status == 200


def test_a_408_on_an_idle_connection_is_not_the_next_requests_answer(both_ends_with):
    both_ends = both_ends_with()
    warm(both_ends)
    both_ends.server.send(answer("408 Request Timeout", {"Connection": "close"}))
    assert vars(both_ends).pop("server").closed()
    both_ends.forward(request("POST", body="order"))
    assert both_ends.reply(answer()).status == 200


def test_nothing_is_retried_once_the_answer_has_begun(both_ends):
    warm(both_ends)
    both_ends.forward(request())
    both_ends.server.send(answer(headers={"Content-Length": 9}, body="half"))
    both_ends.client.read_until(b"half")
    vars(both_ends).pop("server").close()
    assert both_ends.client.closed()
    both_ends.restart()
    assert both_ends.forward(request("GET", "/last")).target == "/last"


def test_an_error_status_is_the_applications_answer(proxy, echo):
    upstreams = [echo(name, lambda _: answer("503 Busy", body="later")) for name in "ab"]
    assert proxy(*upstreams).get().text == "later"
    assert sum(len(upstream.requests) for upstream in upstreams) == 1


def test_a_request_that_was_never_sent_follows_the_preference_list(proxy, echo):
    upstreams = {name: echo(name) for name in "abcde"}
    lb = proxy(*upstreams.values(), ejection=False, attempts=1, **BY_KEY)
    body = b"longer than any replay buffer" * 10000
    for name in lb.admin.get("lookup", key="alice")["preference"]:
        assert lb.get("/", {"X-Key": "alice"}, "POST", body).upstream == name
        assert [seen.body for seen in upstreams[name].requests] == [body]
        upstreams[name].stop()
    assert lb.get("/", {"X-Key": "alice"}).fault == "connect_failed"


@pytest.fixture
def unanswering_address(own):
    """A listener whose queue is full, so that the kernel ignores further attempts to connect."""
    listener = own(socket.create_server(("127.0.0.1", 0), backlog=0))
    address = f"127.0.0.1:{listener.getsockname()[1]}"
    own(socket.create_connection(split_address(address)))
    return address


def test_a_connect_that_times_out_goes_on_or_gives_504(proxy, echo, unanswering_address):
    lb = proxy({"name": "mute", "address": unanswering_address}, echo("b"), ejection=False,
               timeouts={"connect": "700ms"}, **BY_KEY)
    key = {"X-Key": lb.admin.key_for("mute")}
    assert lb.get("/", key, "POST", "order").upstream == "b"
    lb.admin.delete("upstreams/b")
    response = lb.get("/", key)
    assert (response.status, response.fault) == (504, "connect_timeout")


def test_a_sent_get_goes_to_the_next_upstream_and_a_sent_post_does_not(proxy, scripted, echo):
    seen, other = [], echo("b")
    lb = proxy(scripted(dropping(seen), "a"), other, ejection=False, **BY_KEY)
    key = {"X-Key": lb.admin.key_for("a")}
    assert lb.get("/", key).upstream == "b"
    assert lb.get("/", key, "POST", "order").status == 502
    assert [message.method for message in seen] == ["GET", "POST"] and len(other.requests) == 1


@pytest.mark.parametrize("pool, most", [({}, 3), ({"attempts": 1}, 1), ({"attempts": 5}, 5)])
def test_a_request_that_is_always_dropped_is_sent_only_so_often(proxy, scripted, pool, most):
    seen = []
    lb = proxy(*(scripted(dropping(seen), name) for name in "abcdef"), **pool)
    assert (lb.get().status, sum(not sent.is_check for sent in seen)) == (502, most)


def test_many_pooled_connections_to_a_dead_upstream_do_not_use_up_the_attempts(
        proxy, scripted, echo):
    dying = scripted()
    lb = proxy(dying, echo("b"), top={"workers": 1}, attempts=2, **BY_KEY)
    get = request(headers={"X-Key": lb.admin.key_for("a")})
    clients = [lb.connect() for _ in range(20)]
    for client in clients:
        client.send(get)
    pooled = [dying.accept() for _ in clients]
    for server in pooled:
        server.read_request()
        server.send(answer())
    assert [client.read_response().status for client in clients] == [200] * 20

    # As after a crash of the machine: each connection is found dead only when it is used.
    dying.listener.close()
    clients[0].send(get)
    while not clients[0].readable(0.01):
        for server in [server for server in pooled if server.readable()]:
            pooled.remove(server)
            server.reset()
    assert clients[0].read_response().upstream == "b"


def test_a_response_timeout_is_not_retried(proxy, echo):
    upstreams = echo("a"), echo("b")
    lb = proxy(*upstreams, timeouts={"response": "100ms"})
    assert lb.get("/hold").status == 504
    assert wait_until(lambda: sum(len(upstream.requests) for upstream in upstreams)) == 1


@pytest.mark.threads
def test_killing_one_of_four_upstreams_under_load_fails_no_get(proxy, webserver, nginx, wrk):
    servers = {"a": webserver("a"), "b": nginx("b"), "c": webserver("c"), "d": nginx("d")}
    lb = proxy(*servers.values(), **BY_KEY)

    def served(name):
        return lb.admin.upstreams()[name]["requests"]

    load = wrk(lb.url, connections=32, pause_ms=0)
    wait_until(lambda: served("b") > 200)
    servers["b"].kill()
    before = served("a")
    wait_until(lambda: served("a") > before + 500)
    report = load.stop()
    assert report.failures == 0, report.text
    lb.wait_for_log("upstream b is down: ejected")

"""What an operator is told of a drain is true, also after a restart or an upgrade."""

import os
import signal

import pytest

from harness import answer, config_of, request, wait_until
from harness.draining import DRAINED, TIMED_OUT, ctl, figures, hold_request, try_drain
from harness.keyed_requests import BY_HEADER, KEYS, served
from harness.operations import editing, idle, upgrade
from harness.ringlb import has_exited


def test_idle_time_counts_only_from_the_start(ringlb):
    lb = ringlb(config_of(*idle("a", "b"), key=["cookie:sid"]))
    result = try_drain(lb, "b", "--idle", "30m")
    assert result.returncode == TIMED_OUT and "unused in the" in result.stderr

    result = ctl(lb, "drain", "b", "--wait", "--idle", "200ms")
    assert result.returncode == DRAINED and "cannot know of sessions" in result.stderr
    shown = lb.admin.get("upstreams/b")
    assert shown["watched_seconds"] >= 0.2 and shown["idle_seconds"] is None
    assert "a and 1 more may have unseen sessions" in ctl(lb, "upstreams").stderr
    assert "has not seen" in ctl(lb, "remove", "b", "--dry-run").stderr

    lb.admin.patch("", {"session_idle": "1s"})
    wait_until(lambda: lb.admin.get("upstreams/b")["sessions_complete"])
    assert "Warning" not in ctl(lb, "remove", "b", "--dry-run").stderr


def test_idle_and_watched_time_pass_on_in_an_upgrade(echo, proxy):
    lb = proxy(echo("a"), echo("b"), key=BY_HEADER)
    lb.get("/", {"X-Key": lb.admin.key_for("a")})
    lb.admin.patch("upstreams/b", {"state": "draining"})
    wait_until(lambda: lb.admin.get("upstreams/a")["idle_seconds"] > 0.5)
    before = lb.admin.upstreams()

    old = upgrade(lb)
    wait_until(lambda: has_exited(old))
    after = lb.admin.upstreams()
    assert after["a"]["idle_seconds"] >= before["a"]["idle_seconds"]
    assert after["b"]["idle_seconds"] is None
    assert after["b"]["watched_seconds"] >= before["b"]["watched_seconds"]
    assert try_drain(lb, "b", "--idle", "500ms").returncode == DRAINED
    assert try_drain(lb, "b", "--idle", "30m").returncode == TIMED_OUT


@pytest.mark.threads
def test_requests_in_old_processes_count_across_two_upgrades(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, echo("c"), key=BY_HEADER)
    descriptors = lb.descriptors()
    clients = [hold_request(lb, a), hold_request(lb, b)]
    first = upgrade(lb)
    clients.append(hold_request(lb, b))
    second = upgrade(lb)

    wait_until(lambda: figures(lb, "active") == {"a": 1, "b": 2, "c": 0})
    assert figures(lb, "requests") == {"a": 0, "b": 0, "c": 0}
    assert "b: 2 in flight" in try_drain(lb, "b", "--idle", "0").stderr
    assert try_drain(lb, "c", "--idle", "0").returncode == DRAINED

    b.release.set()
    assert ctl(lb, "drain", "b", "--wait", "--idle", "0").returncode == DRAINED
    idle_seconds = figures(lb, "idle_seconds")
    assert idle_seconds["b"] < idle_seconds["a"] and figures(lb, "active")["a"] == 1
    a.release.set()
    for client in clients:
        client.close()
    wait_until(lambda: has_exited(first) and has_exited(second))
    wait_until(lambda: figures(lb, "active") == {"a": 0, "b": 0, "c": 0})
    wait_until(lambda: lb.descriptors() <= descriptors)


def test_the_requests_of_an_old_process_that_is_killed_end_then(echo, proxy):
    a = echo("a")
    lb = proxy(a, key=BY_HEADER)
    upgrade(lb)  # the harness judges the first process's exit status
    wait_until(lambda: not lb.running)
    hold_request(lb, a)
    lb.admin.patch("upstreams/a", {"state": "draining"})
    old = upgrade(lb)
    before = wait_until(lambda: (shown := lb.admin.get("upstreams/a"))["requests"] == 0 and shown)
    assert before["active"] == 1

    os.kill(old, signal.SIGKILL)
    after = wait_until(lambda: (shown := lb.admin.get("upstreams/a"))["active"] == 0 and shown)
    ended_at = after["watched_seconds"] - after["idle_seconds"]
    assert round(ended_at, 3) >= before["watched_seconds"]


def test_a_key_that_the_old_process_learns_after_an_upgrade_passes_on(echo, proxy):
    lb = proxy(echo("a"), key=BY_HEADER, remember="1h")
    lingering = lb.connect()
    assert lingering.ask(request("GET", "/", {"X-Key": "early"})).upstream == "a"
    upgrade(lb)
    assert lingering.ask(request("GET", "/", {"X-Key": "late"})).upstream == "a"
    lingering.close()
    wait_until(lambda: not lb.running)
    wait_until(lambda: figures(lb, "sessions") == {"a": 2})
    assert lb.admin.get("lookup?key=late")["reason"] == "remembered"


@pytest.mark.parametrize("upgrades", [1, 2])
def test_a_token_that_an_old_process_passes_on_is_known_at_its_next_use(echo, proxy, upgrades):
    def server(name):
        return echo(name, lambda sent: None if "X-Key" in sent else answer(
            headers={"X-Key": sent.target, "X-Served-By": name}))

    servers = [server(name) for name in "abc"]
    lb = proxy(*servers, key=BY_HEADER, remember="1h")
    clients = [lb.connect() for _ in range(20)]
    for number, client in enumerate(clients):
        client.send(request("POST", f"/hold/{number}"))
    wait_until(lambda: sum(len(server.requests) for server in servers) == len(clients))
    for _ in range(upgrades):
        upgrade(lb)
    for server in servers:
        server.release.set()
    logins = [client.read_response() for client in clients]
    tokens = [login["X-Key"] for login in logins]
    assert served(lb, tokens) == [login.upstream for login in logins]


def test_every_change_says_how_many_sessions_it_ends(echo, proxy):
    lb = proxy(echo("a"), echo("b"), key=BY_HEADER, remember="1h")
    on_b = served(lb).count("b")

    def lost(method, path, body=None):
        return lb.admin.call(method, f"{path}?dry_run=true", body).json["moved"]["sessions_lost"]

    assert figures(lb, "sessions") == {"a": len(KEYS) - on_b, "b": on_b}
    assert f'ringlb_upstream_sessions{{pool="default",upstream="b"}} {on_b}\n' in (
        lb.admin.call("GET", "/metrics").text)
    assert lost("POST", "upstreams", *idle("c")) == lost("POST", "rebalance") == 0
    assert lost("PATCH", "upstreams/b", {"state": "draining"}) == 0
    assert lost("PATCH", "", {"key": [*BY_HEADER, "ip"], "algorithm": "maglev"}) == 0
    assert lost("PATCH", "upstreams/b", {"address": "127.0.0.1:9"}) == on_b
    assert lost("PATCH", "", {"key": ["header:X-Other"]}) == len(KEYS)
    assert f"this would end about {on_b} sessions" in ctl(lb, "remove", "b", "--dry-run").stdout
    assert f"this ended about {on_b} sessions" in ctl(lb, "disable", "b").stdout
    assert f"and ended about {on_b} sessions" in lb.log and lost("DELETE", "upstreams/b") == 0

    with editing(lb) as config:
        config["pools"] = {"other": {"upstreams": idle("x")}}
        config["routes"] = [{"path_prefix": "/", "pool": "other"}]
    assert (f"default (deleted): 100.00% of keys would move, and this would end about "
            f"{len(KEYS) - on_b} sessions") in ctl(lb, "reload", "--dry-run").stdout


def test_ctl_warns_of_taking_out_the_last_available_upstream(echo, proxy):
    b = echo("b")
    lb = proxy(echo("a"), b, health={"path": "/healthz", "interval": "100ms", "timeout": "20s"})
    wait_until(lambda: all(figures(lb, "healthy").values()))
    assert not ctl(lb, "drain", "a", "--dry-run").stderr

    b.health_status = 500
    wait_until(lambda: not figures(lb, "healthy")["b"])
    for words in ["drain", "a"], ["disable", "a"], ["remove", "a"], ["weight", "a", 0]:
        assert "would take out the last available" in ctl(lb, *words, "--dry-run").stderr
    assert not ctl(lb, "remove", "b", "--dry-run").stderr
    replaced = lb.admin.put("upstreams?dry_run=true", {"upstreams": idle("c")})
    assert "none_available" not in replaced["moved"]
    assert "took out the last available" in ctl(lb, "drain", "a").stderr

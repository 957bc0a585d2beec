"""`ringlb ctl` against a running balancer."""

import json
import os
import pty
import re
import subprocess

import pytest

from harness import RINGLB, answer, config_of, request, run_ringlb, wait_until
from harness.certificates import Authority

REFUSED, USAGE, UNREACHABLE, DENIED, NOT_FOUND, TIMED_OUT = range(1, 7)
NO_SETTINGS = dict.fromkeys(["RINGLB_TOKEN", "RINGLB_TOKEN_FILE", "RINGLB_CA_FILE"], "")


def ctl(address, *arguments, status=0, env=None):
    result = run_ringlb("ctl", "--admin", address, *arguments, env=NO_SETTINGS | (env or {}))
    assert result.returncode == status, result.stdout + result.stderr
    return result


def rows_of(table):
    """Each row of the table at the top of some output, by its first cell."""
    titles, *rows = [line.split() for line in table.split("\n\n")[0].splitlines()]
    return {row[0]: dict(zip(titles, row)) for row in rows}


@pytest.fixture
def lb(echo, proxy):
    return proxy(echo("a"), echo("b"), echo("c"), key=["header:X-Key"])


def test_upstreams_is_an_aligned_table_with_share_bars(echo, proxy):
    heavy = echo("a-much-longer-name").entry | {"weight": 2}
    lb = proxy(echo("a"), heavy, key=["header:X-Key"])
    lb.get("/", {"X-Key": lb.admin.key_for("a")})
    table = ctl(lb.admin.address, "upstreams", env={"LC_ALL": "C"}).stdout
    rows = rows_of(table)

    assert [rows["a"][title] for title in ("STATE", "HEALTH", "REQUESTS")] == ["active", "up", "1"]
    assert (rows["a"]["KEYS"], rows[heavy["name"]]["KEYS"]) == ("#" * 10, "#" * 20)
    lines = table.splitlines()[:3]
    assert lines[0].split()[:8] == "NAME ADDRESS STATE HEALTH WEIGHT ACTIVE REQUESTS SHARE".split()
    assert len({re.search("ADDRESS|127", line).start() for line in lines}) == 1
    assert len({re.search("SHARE|%", line).end() for line in lines}) == 1
    assert "█" * 20 in ctl(lb.admin.address, "upstreams", env={"LC_ALL": "C.UTF-8"}).stdout


def test_balance_gives_shares_and_the_verdict(lb):
    output = ctl(lb.admin.address, "balance").stdout
    assert (rows_of(output)["a"]["EXPECTED"], rows_of(output)["a"]["SHARE"]) == ("33.33%", "33.16%")
    assert lb.admin.get("balance")["verdict"] in output


@pytest.mark.parametrize("arguments, path", [
    (["balance"], "balance"),
    (["lookup", "a b&c=/é"], "lookup?key=a%20b%26c%3D%2F%C3%A9"),
    (["lookup", "--", "--key"], "lookup?key=--key"),
    (["lookup", "--ip", "203.0.113.7"], "lookup?ip=203.0.113.7"),
    (["upstreams"], "upstreams"),
    (["traffic"], "traffic"),
    (["events"], "/v1/events"),
    (["pools"], "/v1/pools"),
])
def test_json_is_the_reply_of_the_api(lb, arguments, path):
    assert json.loads(ctl(lb.admin.address, "--json", *arguments).stdout) == lb.admin.get(path)


def test_lookup_takes_several_keys(lb):
    rows = rows_of(ctl(lb.admin.address, "lookup", "alice", "bob").stdout)
    assert {key: row["UPSTREAM"] for key, row in rows.items()} == {"alice": "a", "bob": "b"}


def test_hot_keys_pools_and_fleet_have_tables(echo, proxy):
    lb = proxy(echo("a"), key=["path"])
    wait_until(lambda: lb.get("/busy") and lb.admin.get("hot-keys")["keys"])
    digest = lb.admin.get("/v1/pools/default")["digest"]

    assert rows_of(ctl(lb.admin.address, "hot-keys").stdout)["/busy"]["UPSTREAM"] == "a"
    assert rows_of(ctl(lb.admin.address, "pools").stdout)["default"]["DIGEST"] == digest
    (instance,) = rows_of(ctl(lb.admin.address, "fleet").stdout).values()
    assert (instance["POOL"], instance["DIGEST"]) == ("default", digest)


@pytest.mark.parametrize("arguments, name, weight", [
    (["d=127.0.0.1:1"], "d", 1),
    (["d", "127.0.0.1:1", "--weight", "3"], "d", 3),
    (["127.0.0.1:1"], "127.0.0.1:1", 1),
    (["unix:/run/a=b.sock"], "unix:/run/a=b.sock", 1),
    (["a b/?#%2F=127.0.0.1:1"], "a b/?#%2F", 1),
])
def test_what_was_added_can_be_removed(lb, arguments, name, weight):
    assert "Generation 2, saved" in ctl(lb.admin.address, "add", *arguments).stdout
    assert lb.admin.upstreams()[name]["weight"] == weight
    ctl(lb.admin.address, "remove", name)
    assert list(lb.admin.upstreams()) == ["a", "b", "c"]


def test_each_verb_makes_its_change(lb):
    for verb, state in ("drain", "draining"), ("enable", "active"), ("disable", "disabled"):
        ctl(lb.admin.address, verb, "b")
        assert lb.admin.upstreams()["b"]["state"] == state
    ctl(lb.admin.address, "weight", "a", "4")
    assert lb.admin.upstreams()["a"]["weight"] == 4
    ctl(lb.admin.address, "set", "vnodes=100", "remember=5m", 'key=["path", "ip"]')
    pool = lb.admin.get("")
    assert (pool["vnodes"], pool["remember"], pool["key"]) == (100, "5m", ["path", "ip"])
    before = lb.admin.get("balance")["peak_to_mean"]
    ctl(lb.admin.address, "rebalance")
    assert lb.admin.get("balance")["peak_to_mean"] < before


def test_reload_says_what_moves_and_what_it_cannot_change(lb):
    config = json.loads(lb.config_path.read_text()) | {"workers": 1}
    del config["pools"]["default"]["upstreams"][0]
    lb.config_path.write_text(json.dumps(config))

    assert "33.16% of keys would move" in ctl(lb.admin.address, "reload", "--dry-run").stdout
    output = ctl(lb.admin.address, "reload").stdout
    assert "default: 33.16% of keys moved" in output and "workers changes only" in output


def test_a_dry_run_says_what_would_move_and_changes_nothing(lb):
    before = lb.admin.get("")
    output = ctl(lb.admin.address, "remove", "a", "--dry-run").stdout
    assert "33.16% of keys would move" in output
    assert sorted(re.findall(r"^a +(\w) ", output, re.MULTILINE)) == ["b", "c"]
    for arguments in ["add", "127.0.0.1:1"], ["drain", "a", "--wait"], ["rebalance"]:
        assert "Nothing was changed" in ctl(lb.admin.address, "--dry-run", *arguments).stdout
    assert lb.admin.get("") == before


def test_a_change_to_a_pool_without_a_key_speaks_only_of_sessions(echo, proxy):
    lb = proxy(echo("a"), key=[], affinity_cookie=True)
    lb.get("/", {"Cookie": lb.get("/")["Set-Cookie"].split(";")[0]})
    wait_until(lambda: lb.admin.upstreams()["a"]["sessions"])
    assert ctl(lb.admin.address, "add", "127.0.0.1:1").stdout == (
        "Done: no session ended. Generation 2, saved.\n")
    assert ctl(lb.admin.address, "remove", "a", "--dry-run").stdout == (
        "Dry run: this would end about 1 session. Nothing was changed.\n")


def test_options_may_follow_the_verb_even_under_posix_rules(lb):
    result = run_ringlb("ctl", "lookup", "alice", f"--admin={lb.admin.address}", "--json",
                        env={"POSIXLY_CORRECT": "1"})
    assert json.loads(result.stdout)["upstream"] == "a"


def test_the_only_pool_needs_no_name_but_one_of_several_does(ringlb):
    pools = {name: {"upstreams": [f"{name}-1=127.0.0.1:1"]} for name in ("img", "web")}
    routes = [{"host": name, "pool": name} for name in pools]
    one = ringlb({"pools": {"img": pools["img"]}, "routes": routes[:1]})
    two = ringlb({"pools": pools, "routes": routes})

    assert "img-1" in ctl(one.admin.address, "upstreams").stdout
    assert "--pool" in ctl(two.admin.address, "upstreams", status=USAGE).stderr
    assert "web-1" in ctl(two.admin.address, "upstreams", "--pool", "web").stdout


def test_drain_waits_for_a_request_in_flight(echo, proxy, spawn):
    a = echo("a")
    lb = proxy(a, echo("b"), key=["header:X-Key"])
    client = lb.connect()
    client.send(request("GET", "/hold", {"X-Key": lb.admin.key_for("a")}))
    wait_until(lambda: a.requests)

    drain = spawn(RINGLB, "ctl", "--admin", lb.admin.address, "drain", "a", "--wait", "--idle", "0")
    drain.wait_for_log("a: 1 in flight")
    assert drain.running
    a.release.set()
    assert drain.wait() == 0
    assert drain.log.endswith("a is drained.\n")


@pytest.mark.parametrize("pool, idle, left", [
    ({"remember": "1h"}, "0", "1 remembered"),
    ({}, "1h", "last used"),
])
def test_drain_times_out_while_sessions_may_be_left(echo, proxy, pool, idle, left):
    lb = proxy(echo("a"), echo("b"), key=["header:X-Key"], **pool)
    lb.get("/", {"X-Key": lb.admin.key_for("a")})
    result = ctl(lb.admin.address, "drain", "a", "--wait", "--idle", idle, "--timeout", "300ms",
                 "--json", status=TIMED_OUT)

    assert left in result.stderr
    assert json.loads(result.stdout)["moved"]["share"] > 0
    assert lb.admin.upstreams()["a"]["state"] == "draining"


def test_drain_counts_every_member_that_an_upstream_finds_in_dns(echo):
    members = [{"name": f"10.0.0.{number}:80", "origin": origin, "active": number}
               for number, origin in enumerate(["web", "web", "web", "other"], 1)]
    api = echo(handler=lambda _: answer(body=json.dumps({"upstreams": members})))
    result = ctl(api.address, "--pool", "default", "drain", "web", "--wait", "--timeout", "1ms",
                 status=TIMED_OUT)
    assert "web: 6 in flight" in result.stderr


@pytest.mark.parametrize("shown, words, status", [
    ({"sessions": 0, "watched_seconds": 60}, [], 0),
    ({"sessions": 3, "watched_seconds": 60}, [], TIMED_OUT),
    ({"sessions": 3, "watched_seconds": 60}, ["--idle", "30s"], 0),
    ({"sessions": 0, "watched_seconds": 20}, ["--idle", "30s"], TIMED_OUT),
    ({"sessions": 0, "watched_seconds": None}, ["--idle", "0"], TIMED_OUT),
    ({}, ["--idle", "30s"], TIMED_OUT),
])
def test_drain_waits_for_sessions_and_trusts_only_the_time_watched(echo, shown, words, status):
    member = {"name": "a", "active": 0, "idle_seconds": 50} | shown
    api = echo(handler=lambda _: answer(body=json.dumps({"upstreams": [member]})))
    result = ctl(api.address, "--pool", "default", "drain", "a", "--wait", "--timeout", "1ms",
                 *words, status=status)
    assert ("a is drained." in result.stderr) == (status == 0)


def test_enable_waits_for_a_check_that_passes_even_if_the_upstream_is_listed_as_up(
        echo, proxy, spawn):
    a = echo("a")
    lb = proxy(a, echo("b"), health={"path": "/healthz", "interval": "50ms", "timeout": "5m"})
    wait_until(lambda: lb.admin.upstreams()["a"]["checks_passed"])
    ctl(lb.admin.address, "disable", "a")
    lb.admin.patch("", {"health": {"interval": "1h"}})
    a.stop()
    late = ctl(lb.admin.address, "enable", "a", "--wait", "--timeout", "1ms", status=TIMED_OUT)
    assert "a has yet to pass a health check" in late.stderr
    assert lb.admin.upstreams()["a"].items() >= {"state": "active", "healthy": True}.items()

    lb.admin.patch("", {"health": {"interval": "50ms", "fall": 1}})
    enable = spawn(RINGLB, "ctl", "--admin", lb.admin.address, "enable", "a", "--wait")
    enable.wait_for_log("Waiting: a is down: ")
    a.start()
    assert enable.wait() == 0 and enable.log.endswith("a is up.\n")

    lb.admin.patch("", {"health": False})
    said = ctl(lb.admin.address, "enable", "b", "--wait").stderr
    assert "no health checks" in said and said.endswith("b is enabled.\n")


UP = {"name": "a", "state": "active", "healthy": True}
MEMBER = UP | {"name": "10.0.0.1:80", "origin": "a"}


@pytest.mark.parametrize("shown, status, words", [
    ({"upstreams": [UP | {"state": "draining"}]}, REFUSED, "drained, disabled or removed"),
    ({"upstreams": [MEMBER, MEMBER | {"healthy": False}]}, TIMED_OUT, "10.0.0.1:80 is down"),
    ({"upstreams": [MEMBER, MEMBER | {"healthy": False, "state": "draining"}]}, 0, "is enabled"),
    ({"upstreams": [], "dns": [{"name": "a"}]}, TIMED_OUT, "no member in DNS"),
    *(({"upstreams": [UP], "instances": [{"name": "lb2", "pools": {"default": {"generation": n}}}]},
       status, words)
      for n, status, words in [(6, TIMED_OUT, "instance lb2"), (7, 0, "is enabled")]),
])
def test_enable_waits_for_every_member_and_instance(echo, shown, status, words):
    api = echo(handler=lambda _: answer(body=json.dumps(shown | {"generation": 7})))
    assert words in ctl(api.address, "--pool", "default", "enable", "a", "--wait", "--timeout",
                        "1ms", status=status).stderr


def test_upstreams_sums_up_the_other_subjects_that_the_api_has(echo):
    replies = {
        "upstreams": {"upstreams": [UP]}, "balance": {},
        "traffic": {"recent_requests": 400, "error_rate": 0.25, "latency_ms": 2, "unserved": 0,
                    "reasons": {"owner": 99, "spill": 1, "pinned": 300, "backup": 0}},
        "routes": {"routes": [{"pool": "default"}, {"pool": "other"}, {"redirect": "/"}]},
        "certificates": {"certificates": [{"state": "valid", "expiry": "2031-01-01T00:00:00Z"},
                                          {"state": "failing", "expiry": "2030-01-01T00:00:00Z"}]},
        "fleet": {"shared": True, "in_agreement": False, "instances": [{}, {}]},
        "events": {"events": [{"time": f"T{n}", "message": "\x1b"} for n in (4, 3, 2, 1)]},
        "advice": {"advice": [{"pool": name, "message": f"for {name}"}
                              for name in ("default", "other", None)]},
    }

    def reply(asked):
        found = replies.get(asked.target.split("?")[0].split("/")[-1])
        return answer(404 if found is None else 200, body=json.dumps(found))

    api = echo(handler=reply)
    result = ctl(api.address, "--pool", "default", "upstreams")
    assert list(rows_of(result.stdout)) == ["a"] and result.stdout.count("\n") == 2
    assert result.stderr.splitlines()[1:] == [
        "traffic       400 requests in the last 15 to 30 s, 25.00% errors, mean latency 2.0 ms",
        "              pinned 75%, owner 25%, spill <1%",
        "routes        3, of which 1 to this pool",
        "certificates  2, of which 1 not valid or not renewed; the first expiry is "
        "2030-01-01T00:00:00Z",
        r"events        T2 \x1b", r"              T3 \x1b", r"              T4 \x1b",
        "doctor        for default", "              for None",
        "fleet         2 instances, NOT in agreement"]
    replies = {name: replies[name] for name in ("upstreams", "balance")}
    older = ctl(api.address, "--pool", "default", "upstreams")
    assert len(older.stdout.splitlines()) == 2 and not older.stderr


def test_a_reload_speaks_of_sessions_where_there_is_no_key(ringlb):
    lb = ringlb(config_of("a=127.0.0.1:1", key=[]))
    config = json.loads(lb.config_path.read_text())
    config["pools"]["default"]["upstreams"].append("b=127.0.0.1:2")
    lb.config_path.write_text(json.dumps(config))
    assert "default: no session ended." in ctl(lb.admin.address, "reload").stdout


def test_drain_redraws_one_line_at_a_terminal_and_gives_up_if_undone(lb, spawn):
    lb.get("/", {"X-Key": "alice"})
    screen, terminal = pty.openpty()
    drain = spawn(RINGLB, "ctl", "--admin", lb.admin.address, "drain", "a", "--wait", "--idle",
                  "1h", stderr=terminal, stdout=subprocess.DEVNULL)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as output:
        shown = b""
        while shown.count(b"\r\x1b[Ka: 0 in flight") < 2:
            shown += output.read(4096)
        assert b"\n" not in shown
        lb.admin.patch("upstreams/a", {"state": "active"})
        assert drain.wait() == REFUSED


@pytest.mark.parametrize("arguments, status, message", [
    (["add", "a=127.0.0.1:1"], REFUSED, "already"),
    (["weight", "a", "heavy"], REFUSED, "weight"),
    (["set", "vnode=3"], REFUSED, "vnodes"),
    (["remove", "nobody"], NOT_FOUND, "nobody"),
    (["balance", "--pool", "nowhere"], NOT_FOUND, "nowhere"),
    (["set", "vnodes"], USAGE, "FIELD=VALUE"),
])
def test_a_refusal_has_its_status_and_reason(lb, arguments, status, message):
    result = ctl(lb.admin.address, *arguments, status=status)
    assert message in result.stderr and not result.stdout


@pytest.mark.parametrize("arguments, message", [
    ([], "Usage:"),
    (["explode"], 'unknown verb "explode"'),
    (["remove"], "usage: ringlb ctl remove NAME"),
    (["remove", "a", "b"], "usage: ringlb ctl remove NAME"),
    (["remove", ""], "empty"),
    (["remove", "a", "--wait"], "remove takes no --wait"),
    (["balance", "--dry-run"], "balance takes no --dry-run"),
    (["drain", "a", "--idle", "1s"], "--idle needs --wait"),
    (["balance", "--verbose"], "unknown option --verbose"),
    (["balance", "--pool"], "--pool needs a value"),
    (["balance", "--timeout", "soon"], "not a duration"),
    (["balance", "--timeout", "0"], "more than 0"),
    (["balance", "--admin", "127.0.0.1:99999"], "admin address"),
    (["balance", "--token-file", "/no/such/file"], "/no/such/file"),
    (["balance", "--token-file", "/dev/null"], "/dev/null is empty"),
])
def test_bad_usage_is_found_before_any_call(reserve_port, arguments, message):
    assert message in ctl(f"127.0.0.1:{reserve_port()}", *arguments, status=USAGE).stderr


def test_an_absent_silent_or_foreign_server_is_unreachable(reserve_port, scripted, echo):
    website = echo(handler=lambda _: answer(body="<html>"))
    for address in f"127.0.0.1:{reserve_port()}", scripted().address, website.address:
        assert address in ctl(address, "pools", "--timeout", "300ms", status=UNREACHABLE).stderr


def test_the_token_comes_from_a_file_or_the_environment(ringlb, tmp_path):
    token, path = "correct-horse-battery", tmp_path / "token"
    path.write_bytes(f"\ufeff{token}\r\n".encode())
    lb = ringlb(config_of("127.0.0.1:1", top={"admin": {"token_file": "token"}}))

    assert "--token-file" in ctl(lb.admin.address, "balance", status=DENIED).stderr
    ctl(lb.admin.address, "balance", env={"RINGLB_TOKEN": "wrong"}, status=DENIED)
    ctl(lb.admin.address, "balance", env={"RINGLB_TOKEN": "two\nlines"}, status=USAGE)
    ctl(lb.admin.address, "balance", env={"RINGLB_TOKEN": token})
    ctl(lb.admin.address, "balance", env={"RINGLB_TOKEN_FILE": str(path)})
    ctl(lb.admin.address, "balance", "--token-file", path, env={"RINGLB_TOKEN": "wrong"})


@pytest.mark.parametrize("address", ["unix:{folder}/admin.sock", "[::1]:0"])
def test_other_kinds_of_admin_address(ringlb, tmp_path, address):
    admin = {"address": address.format(folder=tmp_path)}
    lb = ringlb(config_of("a=127.0.0.1:1", top={"admin": admin}))
    assert list(rows_of(ctl(lb.admin.address, "upstreams").stdout)) == ["a"]


def test_https_is_verified(ringlb, tmp_path):
    authority = Authority(tmp_path)
    admin = {"tls": [authority.issue().entry]}
    lb = ringlb(config_of("a=127.0.0.1:1", top={"admin": admin}))
    url = f"https://{lb.admin.address}"

    assert "certificate" in ctl(url, "pools", status=UNREACHABLE).stderr
    ctl(url, "pools", "--ca-file", authority.path)


def test_proxy_variables_are_ignored(lb, echo):
    middle = echo("proxy")
    ctl(lb.admin.address, "pools",
        env=dict.fromkeys(["http_proxy", "all_proxy"], f"http://{middle.address}"))
    assert not middle.requests


def test_text_from_the_api_cannot_steer_the_terminal(echo):
    text = "\x1b[2J\x9b\u202e\n"
    escaped = r"\x1b[2J\xc2\x9b\xe2\x80\xae\x0a"
    listing = echo(handler=lambda _: answer(body=json.dumps({"pools": [{"name": text}]})))
    refusal = echo(handler=lambda _: answer(422, body=json.dumps({"detail": text})))

    assert list(rows_of(ctl(listing.address, "pools").stdout)) == [escaped]
    assert ctl(listing.address, "pools", "--json").stdout.replace("\n", "").isprintable()
    assert ctl(refusal.address, "pools", status=REFUSED).stderr == f"ringlb ctl: {escaped}\n"

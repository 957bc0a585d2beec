"""Pools and upstreams through the admin API: changes, their forecasts, and refusals."""

import json
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from harness import connect, curl, request, wait_until
from harness.operations import KEYS, idle, weights

D = {"name": "d", "address": "127.0.0.1:9"}


def test_curl_adds_an_upstream_that_serves_at_once_and_removes_it(echo, proxy):
    lb = proxy(echo("a"), key=["header:X-Key"])
    url = f"{lb.admin.url}/v1/pools/default/upstreams"

    added = curl(url, "-d", json.dumps(echo("b").entry))
    assert (added.status, added["Location"]) == (201, "/v1/pools/default/upstreams/b")
    assert added.json["generation"] == 2 and added["ETag"] == '"2"'
    assert (added.json["dry_run"], added.json["persisted"]) == (False, True)
    [flow] = added.json["moved"]["flows"]
    assert (flow["from"], flow["to"]) == ("a", "b") and flow["share"] == pytest.approx(.5, abs=.05)
    key = lb.admin.key_for("b")
    assert lb.get("/", {"X-Key": key}).upstream == "b"

    assert curl(f"{url}/b", "-X", "DELETE").status == 200
    assert lb.get("/", {"X-Key": key}).upstream == "a"
    assert "pool default: add upstream b" in lb.log
    lb.wait_for_log(r"remove upstream b: generation 3, moved [\d.]+% of keys")


def test_the_log_speaks_of_keys_only_for_a_pool_that_has_or_had_a_key(echo, proxy):
    lb = proxy(echo("a"), key=[], affinity_cookie=True)
    pin = lb.get()["Set-Cookie"].split(";")[0]
    lb.get("/", {"Cookie": pin})
    wait_until(lambda: lb.admin.upstreams()["a"]["sessions"])
    lb.admin.put("upstreams/b", echo("b").entry)
    lb.wait_for_log(r"generation 2, ended no session\n")
    lb.admin.delete("upstreams/a")
    lb.wait_for_log(r"generation 3, ended about 1 session\n")
    for generation, key in (4, ["ip"]), (5, []):
        lb.admin.patch("/v1/pools/default", {"key": key})
        lb.wait_for_log(f"generation {generation}, moved .*keys")


def test_put_creates_or_replaces_and_patch_keeps_the_rest(proxy):
    lb = proxy(*idle("a", "b"))
    assert lb.admin.call("PUT", "upstreams/c", *idle("c", weight=3)).status == 201
    assert lb.admin.patch("upstreams/c", {"state": "draining"})["upstream"]["weight"] == 3
    assert lb.admin.call("PUT", "upstreams/c", {"address": "127.0.0.1:8"}).status == 200
    shown = lb.admin.get("upstreams/c")
    assert (shown["address"], shown["weight"], shown["state"]) == ("127.0.0.1:8", 1, "active")

    assert lb.admin.patch("upstreams/a", {"address": "127.0.0.1:7"})["moved"]["share"] == 0
    lb.admin.put("upstreams", {"upstreams": [*idle("z", weight=2), "127.0.0.1:9"]})
    assert weights(lb) == {"z": 2, "127.0.0.1:9": 1}
    assert lb.admin.put("upstreams", {"upstreams": []})["moved"]["share"] == 1
    assert lb.get().status == 503


def test_what_get_shows_can_be_put_back_and_changes_nothing(proxy):
    lb = proxy(*idle("a", "b"))
    assert lb.admin.put("upstreams", lb.admin.get("upstreams"))["generation"] == 1
    assert lb.admin.put("upstreams/a", lb.admin.get("upstreams/a"))["generation"] == 1


def test_any_printable_name_works_in_a_path(proxy):
    lb = proxy(vnodes=16)
    for name in ["unix:/run/a.sock", "[::1]:80", "a b+c?d#e", "100%", '<"x">', "..", "n" * 255]:
        location = lb.admin.call("POST", "upstreams", D | {"name": name})["Location"]
        assert location == "/v1/pools/default/upstreams/" + quote(name, safe="")
        assert lb.admin.get(location)["name"] == name
        lb.admin.delete(location)
    lb.admin.post("upstreams", {"address": "127.0.0.1:9"})
    assert lb.admin.get("upstreams/127.0.0.1:9/")["name"] == "127.0.0.1:9"


REFUSALS = [
    ("POST", "upstreams", "{", 400, None),
    ("POST", "upstreams", "", 400, None),
    ("POST", "upstreams", b"\xff\x00\x80", 400, None),
    ("POST", "upstreams", "[" * 100000, 400, None),
    ("POST", "upstreams", "[]", 422, None),
    ("POST", "upstreams", D | {"name": "a"}, 409, "name"),
    ("POST", "upstreams", {"name": "d"}, 422, "address"),
    ("POST", "upstreams", D | {"address": "no port"}, 422, "address"),
    ("POST", "upstreams", D | {"weight": 1001}, 422, "weight"),
    ("POST", "upstreams", D | {"wieght": 1}, 422, "wieght"),
    ("POST", "upstreams", D | {"name": "new\nline"}, 422, "name"),
    ("POST", "upstreams?dryrun=true", D, 422, "dryrun"),
    ("POST", "upstreams?dry_run=maybe", D, 422, "dry_run"),
    ("PUT", "upstreams", {}, 422, "upstreams"),
    ("PUT", "upstreams", {"upstreams": [], "key": "path"}, 422, "key"),
    ("PUT", "upstreams", {"upstreams": [D, D | {"weight": -1}]}, 422, "upstreams[1].weight"),
    ("PUT", "upstreams", {"upstreams": [D, D]}, 422, "upstreams[1].name"),
    ("PUT", "upstreams/e", D, 422, "name"),
    ("PUT", "upstreams/%ff", {"address": "127.0.0.1:9"}, 422, "name"),
    ("PATCH", "upstreams/a", {"name": "b"}, 422, "name"),
    ("PATCH", "upstreams/a", {"state": "gone"}, 422, "state"),
    ("PATCH", "upstreams/a", {"healthy": False}, 422, "healthy"),
    ("PATCH", "upstreams/d", {"weight": 1}, 404, None),
    ("PATCH", "", {"algorithm": "dice"}, 422, "algorithm"),
    ("PATCH", "", {"algorithm": "jump", "vnodes": 8}, 422, "vnodes"),
    ("PATCH", "", {"upstreams": None}, 422, "upstreams"),
    ("PATCH", "", {"upstreams": ["https://127.0.0.1:9"], "tls": {"ca_file": "no.crt"}}, 422, "tls"),
    ("DELETE", "upstreams/d", None, 404, None),
    ("DELETE", "upstreams/a%00b", None, 404, None),
    ("DELETE", "upstreams/%ff%0d%0a", None, 404, None),
    ("DELETE", "upstreams/", None, 405, None),
    ("GET", "/v1/pools/other/upstreams", None, 404, None),
    ("POST", "/v2", "{}", 404, None),
]


def test_a_refusal_is_a_problem_that_names_the_field_and_changes_nothing(proxy):
    lb = proxy(*idle("a", "b"), vnodes=16)
    before = lb.admin.get("/v1/config")
    for method, path, body, status, field in REFUSALS:
        reply = lb.admin.call(method, path, body)
        assert (reply.status, reply.json.get("field")) == (status, field), (method, path, reply)
        assert reply["Content-Type"] == "application/problem+json"
        assert reply.json["status"] == status and (field or "") in reply.json["detail"]
    assert lb.admin.get("/v1/config") == before and lb.admin.get("")["generation"] == 1
    assert lb.admin.call("DELETE", "upstreams")["Allow"] == "GET, HEAD, POST, PUT"


def test_a_body_over_the_limit_gets_413_however_it_is_sent(proxy):
    lb = proxy(*idle("a"))
    body = json.dumps(D).encode().ljust(16 << 20)
    assert lb.admin.call("POST", "upstreams", body + b" ").status == 413
    assert lb.admin.call("POST", "upstreams", None, {"Content-Length": 1 << 40}).status == 413
    chunks = b"%x\r\n%s \r\n0\r\n\r\n" % (len(body) + 1, body)
    reply = lb.admin.call("POST", "upstreams", chunks, {"Transfer-Encoding": "chunked"})
    assert reply.status == 413
    assert lb.admin.call("DELETE", "upstreams/a", body).status == 200


def test_a_connection_outlives_refusals_and_head(proxy):
    lb = proxy(*idle("a"))
    host = {"Host": "localhost"}
    with connect(lb.admin.address) as client:
        assert client.ask(request("GET", "/nothing", host)).status == 404
        client.send(request("HEAD", "/v1/pools/default", host))
        assert client.read_head()["ETag"] == '"1"'
        assert client.ask(request("GET", "/healthz", host)).json == {"status": "ok"}


def test_a_dry_run_gives_the_same_answer_and_changes_nothing(proxy):
    lb = proxy(*idle("a", "b"), vnodes=16)
    before = lb.admin.get("")
    forecast = lb.admin.call("POST", "upstreams?dry_run=true&ranges=true", D)
    assert lb.admin.get("") == before and forecast["ETag"] == '"1"' and "add up" not in lb.log
    real = lb.admin.call("POST", "upstreams?dry_run=false&ranges", D)
    assert (forecast.status, forecast.json) == (real.status, real.json | {"dry_run": True})
    assert {each["to"] for each in real.json["moved"]["ranges"]} == {"d"}


def test_if_match_lets_one_of_many_concurrent_changes_through(proxy):
    lb = proxy(*idle("a"), vnodes=16)

    def add(name, tag='"1"'):
        return lb.admin.call("POST", "upstreams", D | {"name": name}, {"If-Match": tag}).status

    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(add, "stuvwxyz")) == [201] + [412] * 7
    assert [add("b", tag) for tag in ('W/"2"', '"0"', "junk", "", '"1", "2", "9"')] \
        == [412, 412, 412, 412, 201]
    assert (add("c", "3"), add("d", "*")) == (201, 201)


def test_concurrent_changes_are_all_kept_while_one_waits_for_a_name(proxy):
    lb = proxy(vnodes=16)
    entries = [{"name": f"u{n}", "address": "127.0.0.1:9" if n % 5 else "localhost:9"}
               for n in range(20)]
    with ThreadPoolExecutor(10) as threads:
        replies = list(threads.map(lambda entry: lb.admin.post("upstreams", entry), entries))
    assert sorted(reply["generation"] for reply in replies) == list(range(2, 22))
    assert len(lb.admin.upstreams()) == 20


def test_patch_merges_settings_and_null_resets_them(proxy):
    lb = proxy(*idle("a", "b", "c"), ejection={"failures": 5}, load_bound=1.1)
    assert lb.admin.patch("", {"ejection": {"time": "1s"}, "key": "path"})["generation"] == 2
    shown = lb.admin.call("GET", "")
    assert '"load_bound": 1.1,' in shown.text and shown.json["key"] == ["path"]
    assert shown.json["ejection"] == {"failures": 5, "time": "1s", "max_time": "30s",
                                      "statuses": []}
    lb.admin.patch("", {"load_bound": None, "key": None})
    [listed] = lb.admin.get("/v1/pools")["pools"]
    assert (listed["name"], listed["load_bound"], listed["key"]) == ("default", False, ["ip"])

    before = lb.admin.owners(KEYS)
    share = lb.admin.patch("", {"vnodes": 64})["moved"]["share"]
    moved = sum(old != new for old, new in zip(before, lb.admin.owners(KEYS)))
    assert moved / len(KEYS) == pytest.approx(share, abs=.1)


def test_point_counts_give_way_to_a_new_weight_vnodes_or_algorithm(proxy):
    lb = proxy(*idle("a", "b", points=100), vnodes=16)

    def points():
        return [each["vnodes"] for each in lb.admin.get("balance")["upstreams"]]

    lb.admin.patch("", {"algorithm": "RING", "vnodes": "16"})
    lb.admin.patch("upstreams/a", {"weight": "1", "state": "active"})
    assert points() == [100, 100]
    lb.admin.patch("upstreams/a", {"weight": 2})
    assert points() == [32, 100]
    lb.admin.patch("", {"vnodes": 8})
    assert points() == [16, 8]
    lb.admin.patch("upstreams/b", {"points": 9})
    lb.admin.patch("", {"algorithm": "maglev"})
    assert lb.admin.get("balance")["algorithm"] == "maglev"


def test_a_request_under_way_outlives_its_upstream_and_shows_while_it_drains(echo, proxy):
    a = echo("a")
    lb = proxy(a, key=["header:X-Key"], remember="1h")
    assert lb.admin.get("upstreams/a")["idle_seconds"] is None
    client = lb.connect()
    client.send(request("GET", "/hold", {"X-Key": "k"}))
    wait_until(lambda: a.requests)

    lb.admin.patch("upstreams/a", {"state": "draining"})
    shown = lb.admin.get("upstreams/a")
    assert (shown["active"], shown["requests"], shown["remembered"]) == (1, 1, 1)
    assert shown["idle_seconds"] >= 0
    lb.admin.delete("upstreams/a")
    a.release.set()
    assert client.read_body(client.read_head()).upstream == "a"


def test_an_unhealthy_upstream_says_why(echo, proxy, reserve_port):
    lb = proxy(echo("a"), f"dead=127.0.0.1:{reserve_port()}", key=["header:X-Key"],
               ejection={"failures": 1, "time": "1h", "max_time": "1h"})
    assert lb.get("/", {"X-Key": lb.admin.key_for("dead")}).upstream == "a"
    shown = lb.admin.upstreams()
    assert (shown["a"]["healthy"], shown["a"]["health_reason"]) == (True, None)
    assert (shown["dead"]["healthy"], shown["dead"]["failures"]) == (False, 1)
    assert "connect" in shown["dead"]["health_reason"] and shown["dead"]["health_seconds"] >= 0


@pytest.mark.threads
def test_forty_additions_and_removals_under_load_fail_no_request(webserver, proxy, wrk):
    servers = [webserver(name) for name in "abc"]
    lb = proxy(*servers[:2], key=["header:X-Key"], vnodes=256)
    load = wrk(lb.url)
    for number in range(20):
        lb.admin.post("upstreams", servers[2].entry | {"name": f"c{number}"})
        wait_until(lambda: lb.admin.get(f"upstreams/c{number}")["requests"])
        lb.admin.delete(f"upstreams/c{number}")
    report = load.stop()
    assert report.requests and report.failures == 0, report.text

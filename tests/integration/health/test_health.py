"""Passive ejection and active checks."""

import itertools
import json
import resource
import select
import time

import pytest

from harness import DEADLINE, answer, config_of, wait_until
from harness.certificates import Authority
from harness.pauses import unless_paused

KEYS = [f"key-{number}" for number in range(40)]
CHECKS = {"path": "/healthz", "interval": "20ms", "timeout": "20s", "rise": 1, "fall": 1}


def routes(lb):
    return {key: lb.get("/", {"X-Key": key}).upstream for key in KEYS}


def is_healthy(lb, name):
    return lb.admin.upstreams()[name]["healthy"]


def wait_for_health(lb, name, healthy):
    wait_until(lambda: is_healthy(lb, name) == healthy, f"{name} to have healthy={healthy}")


def checks_of(server):
    return [request for request in server.requests if request.target.startswith("/healthz")]


def wait_for_checks(server, count=3):
    """With rise and fall of 1, the verdict has caught up once this returns."""
    wanted = len(checks_of(server)) + count
    wait_until(lambda: len(checks_of(server)) >= wanted, f"checks of {server.name}")


def answer_check(server, status):
    with server.accept() as peer:
        peer.read_request()
        peer.send(answer(status))


def wait_for_next_check(server):
    """Checks never overlap, so by then the last one has been counted. This one is left waiting."""
    assert select.select([server.listener], [], [], DEADLINE)[0]


def test_ejection_is_on_by_default_and_moves_only_the_dead_upstreams_keys(echo, proxy):
    a, b, c = echo("a"), echo("b"), echo("c")
    lb = proxy(a, b, c, key=["header:X-Key"])
    before = routes(lb)

    b.stop()
    during = routes(lb)
    lb.wait_for_log(r"upstream b is down: ejected .* 3 failures in a row: \S")
    assert {key for key in KEYS if during[key] != before[key]} == {
        key for key in KEYS if before[key] == "b"}

    b.start()
    wait_until(lambda: routes(lb) == before, "b's keys to come back")
    lb.wait_for_log("upstream b is up")
    assert is_healthy(lb, "b")


def test_an_ejected_upstream_gets_no_requests_and_the_api_says_why(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, key=["header:X-Key"],
               ejection={"failures": 2, "time": "10m", "max_time": "10m"})
    key = {"X-Key": lb.admin.key_for("b")}
    b.stop()

    assert lb.get("/", key).upstream == "a"
    assert is_healthy(lb, "b")
    assert lb.get("/", key).upstream == "a"
    assert not is_healthy(lb, "b")
    assert "ejected: " in json.dumps(lb.admin.upstreams()["b"])

    b.start()
    assert lb.get("/", key).upstream == "a"
    assert b.connections == 0


def test_only_failures_in_a_row_eject(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, key=["header:X-Key"],
               ejection={"failures": 2, "time": "10m", "max_time": "10m"})
    key = {"X-Key": lb.admin.key_for("b")}
    for _ in range(3):
        b.stop()
        assert lb.get("/", key).upstream == "a"
        b.start()
        assert lb.get("/", key).upstream == "b"


def test_each_ejection_lasts_twice_as_long_up_to_the_cap(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, key=["header:X-Key"],
               ejection={"failures": 1, "time": "20ms", "max_time": "70ms"})
    key = {"X-Key": lb.admin.key_for("b")}
    b.stop()
    wait_until(lambda: lb.get("/", key).upstream and lb.log.count("ejected for") >= 4)
    times = [lb.wait_for_log(r"ejected for (\d+) ms", count)[1] for count in range(1, 5)]
    assert times == ["20", "40", "70", "70"]


def test_ejection_can_be_switched_off(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, key=["header:X-Key"], ejection=False)
    b.stop()
    assert set(routes(lb).values()) == {"a"}
    assert "is down" not in lb.log


def test_an_applications_own_errors_do_not_eject(echo, proxy):
    lb = proxy(echo("a", handler=lambda _: answer("500 Oops")), ejection={"failures": 1})
    assert [lb.get().status for _ in range(3)] == [500] * 3
    assert "is down" not in lb.log


def test_ejected_upstreams_are_tried_when_all_are_down(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, ejection={"failures": 1, "time": "10m", "max_time": "10m"})
    a.stop()
    b.stop()
    assert lb.get().status == 502
    assert not is_healthy(lb, "a") and not is_healthy(lb, "b")
    b.start()
    assert lb.get().upstream == "b"


def test_failed_checks_move_only_that_upstreams_keys_and_they_come_back(echo, proxy):
    a, b, c = echo("a"), echo("b"), echo("c")
    lb = proxy(a, b, c, key=["header:X-Key"], health=CHECKS)
    before = routes(lb)

    b.health_status = "503 Busy"
    lb.wait_for_log("upstream b is down: .*status 503")
    assert not is_healthy(lb, "b")
    assert "status 503" in json.dumps(lb.admin.upstreams()["b"])
    during = routes(lb)
    assert {key for key in KEYS if during[key] != before[key]} == {
        key for key in KEYS if before[key] == "b"}

    b.health_status = "200 OK"
    lb.wait_for_log("upstream b is up: .*status 200")
    assert routes(lb) == before


def test_keys_go_to_their_owners_when_every_check_fails(echo, proxy):
    a, b = echo("a"), echo("b")
    lb = proxy(a, b, key=["header:X-Key"], health=CHECKS)
    before = routes(lb)
    a.health_status = b.health_status = "404 Not Found"
    lb.wait_for_log("is down", 2)
    assert routes(lb) == before


def start_checking(lb, **settings):
    """Upstreams that are already there are not new, so nothing waits for their checks."""
    lb.admin.patch("", {"health": CHECKS | settings})
    return lb


def test_rise_and_fall_count_checks_in_a_row_across_changes(scripted, proxy):
    server = scripted()
    lb = start_checking(proxy(server), rise=2, fall=3)
    script = [(500, True), (500, True), (200, True), (500, True), (500, True), (500, False),
              (200, False), (500, False), (200, False), (200, True)]
    weights = itertools.count(2)

    def attempt():
        for _ in range(2):  # whatever came before, it is now healthy with nothing counted
            answer_check(server, "200 OK")
        for status, healthy in script:
            answer_check(server, f"{status} Status")
            wait_for_next_check(server)
            assert is_healthy(lb, "a") == healthy
            lb.admin.patch("upstreams/a", {"weight": next(weights)})

    unless_paused(attempt, 0.5)  # held up that long, ringlb repeats a failed check uncounted


@pytest.mark.parametrize("expected, passing, failing", [
    (None, [200, 204, 302], [404, 500]), (204, [204], [200]), ([200, 401], [200, 401], [302])])
def test_expected_statuses(scripted, proxy, expected, passing, failing):
    server = scripted()
    lb = start_checking(proxy(server), **({"status": expected} if expected else {}))
    for status in failing + passing + failing:
        for _ in range(3):  # ringlb repeats a failed check, twice at most, if it was held up itself
            answer_check(server, f"{status} Status")
        wait_for_next_check(server)
        assert is_healthy(lb, "a") == (status in passing)


def test_a_check_has_its_path_and_host(echo, ringlb):
    a, b = echo("a"), echo("b")
    path = "/healthz/../x//y?deep=a%2Fb"
    ringlb({"pools": {
        "default": {"upstreams": [a.entry], "health": CHECKS},
        "other": {"upstreams": [b.entry], "health": CHECKS | {"path": path, "host": "app.test"}}}})
    wait_for_checks(a, 1)
    wait_for_checks(b, 1)
    assert [(server.requests[0].method, server.requests[0].target, server.requests[0]["Host"])
            for server in (a, b)] == [("GET", "/healthz", a.address), ("GET", path, "app.test")]


@pytest.mark.parametrize("reply, reason", [
    (None, "timed out"), (b"", "Empty reply"), (b"SSH-2.0-OpenSSH\r\n", "HTTP/0.9")])
def test_what_is_not_an_answer_fails_with_its_reason(scripted, proxy, reply, reason):
    def script(peer):
        peer.read_request()
        if reply is None:
            peer.closed()
        else:
            peer.send(reply)

    lb = proxy(scripted(script), health=CHECKS | ({"timeout": "50ms"} if reply is None else {}))
    lb.wait_for_log(f"upstream a is down: .*{reason}")


def test_an_endless_body_is_cut_off_and_passes(scripted, proxy):
    def script(peer):
        peer.read_request()
        peer.send(answer(body=None))
        while True:
            peer.send(b"x" * 30000)

    server = scripted(script)
    lb = proxy(server, health=CHECKS)
    wait_until(lambda: server.connections >= 3)
    assert "is down" not in lb.log


def test_the_interval_is_kept_and_a_new_one_applies_at_once(echo, ringlb):
    slow, fast = echo("slow"), echo("fast")
    lb = ringlb({"pools": {
        "default": {"upstreams": [slow.entry], "health": CHECKS | {"interval": "10m"}},
        "other": {"upstreams": [fast.entry], "health": CHECKS}}})
    wait_until(lambda: slow.requests)
    lb.admin.patch("upstreams/slow", {"weight": 2})
    wait_for_checks(fast, 5)
    assert len(slow.requests) == 1
    lb.admin.patch("", {"health": CHECKS})
    wait_for_checks(slow)


def test_jitter_lengthens_the_interval(echo, ringlb):
    shaken, steady = echo("shaken"), echo("steady")
    ringlb({"pools": {
        "default": {"upstreams": [shaken.entry], "health": CHECKS | {"jitter": "1h"}},
        "other": {"upstreams": [steady.entry], "health": CHECKS}}})
    wait_for_checks(steady, 10)
    assert len(wait_until(lambda: shaken.requests)) <= 3


def test_running_out_of_descriptors_is_not_the_upstreams_fault(echo, proxy):
    server = echo("a")
    lb = proxy(server, health=CHECKS)
    limits = resource.prlimit(lb.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(lb.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    time.sleep(0.3)  # a check that cannot be made leaves nothing to wait for
    resource.prlimit(lb.pid, resource.RLIMIT_NOFILE, limits)
    wait_for_checks(server)
    assert "is down" not in lb.log


def test_proxy_variables_are_ignored(echo, ringlb):
    server, bystander = echo("a"), echo("proxy")
    variables = dict.fromkeys(["http_proxy", "ALL_PROXY"], f"http://{bystander.address}")
    ringlb({"pools": {"default": {"upstreams": [server.entry], "health": CHECKS}}}, env=variables)
    wait_for_checks(server)
    assert bystander.connections == 0


@pytest.mark.parametrize("kind", ["unix", "name"])
def test_checks_reach_every_kind_of_address(echo, proxy, tmp_path_factory, kind):
    if kind == "unix":
        server = echo("a", host=f"unix:{tmp_path_factory.mktemp('u')}/s")
    else:
        server = echo("a")
        server.entry["address"] = f"app.localhost:{server.port}"
    lb = proxy(server, health=CHECKS)
    wait_for_checks(server)
    assert "is down" not in lb.log
    server.stop()
    lb.wait_for_log("upstream a is down")
    server.start()
    wait_for_health(lb, "a", True)


def test_http2_pools_are_checked_over_http2(nginx, proxy, reserve_port):
    address = f"127.0.0.1:{reserve_port()}"
    server = nginx(http=f"server {{ listen {address} http2; return 418; }}")
    lb = proxy(f"a={address}", protocol="http2", health=CHECKS)
    lb.wait_for_log("upstream a is down: .*status 418")
    lb.admin.patch("", {"health": CHECKS | {"status": 418}})
    wait_for_health(lb, "a", True)
    server.kill()
    wait_for_health(lb, "a", False)


def test_checks_use_the_pools_tls_settings(echo, proxy, tmp_path):
    authority, stranger = Authority(tmp_path), Authority(tmp_path, "stranger")
    context = authority.issue("app.test").server_context(clients_of=authority)
    names = []
    context.sni_callback = lambda _, name, __: names.append(name)
    server = echo("a", tls=context)
    client = authority.issue("client").entry
    right = {"ca_file": authority.path, "server_name": "app.test", **client}
    lb = proxy(f"a=https://{server.address}", tls=right, health=CHECKS)
    wait_for_checks(server)
    assert "is down" not in lb.log
    assert set(names) == {"app.test"}

    for wrong in ({"ca_file": stranger.path}, {"certificate": None, "key": None}):
        lb.admin.patch("", {"tls": right | wrong})
        wait_for_health(lb, "a", False)
        lb.admin.patch("", {"tls": right})
        wait_for_health(lb, "a", True)

    lb.admin.patch("", {"tls": right | {"server_name": "other.test"}})
    wait_for_health(lb, "a", False)
    lb.admin.patch("", {"tls": right | {"server_name": "other.test", "verify": False}})
    wait_for_health(lb, "a", True)


def test_https_checks_of_an_http2_pool_agree_on_http2(nginx, ringlb, reserve_port, tmp_path):
    authority = Authority(tmp_path)
    site, address = authority.issue(), f"127.0.0.1:{reserve_port()}"
    nginx(http=f"""server {{
        listen {address} ssl http2;
        ssl_certificate {site.path};
        ssl_certificate_key {site.key};
        if ($http2) {{ return 418; }}
        return 400;
    }}""")
    config = config_of(f"a=https://{address}", protocol="http2", health=CHECKS)
    lb = ringlb(config, env={"SSL_CERT_FILE": authority.path})
    assert lb.wait_for_log("upstream a is down: (.*)")[1] == "status 418"


def test_a_verdict_outlasts_changes_and_reloads_but_not_the_checks(echo, proxy):
    a, b = echo("a"), echo("b")
    b.health_status = "500 Broken"
    lb = proxy(a, b, health=CHECKS | {"rise": 100})
    wait_for_health(lb, "b", False)
    lb.admin.patch("", {"health": CHECKS | {"rise": 100, "interval": "10m"}})
    b.health_status = "200 OK"

    lb.admin.post("upstreams", echo("c").entry)
    lb.admin.post("/v1/reload")
    assert not is_healthy(lb, "b")
    assert lb.log.count("is down") == 1

    lb.admin.patch("", {"health": False})
    assert is_healthy(lb, "b")


def test_checks_follow_an_upstream_that_moves_and_end_with_it(echo, scripted, proxy):
    old, new = scripted(), echo("a")
    lb = start_checking(proxy(old, echo("b")))
    with old.accept() as unanswered:
        unanswered.read_request()
        lb.admin.patch("upstreams/a", {"address": new.address})
        assert unanswered.closed()
    wait_for_checks(new)

    lb.admin.patch("", {"health": False})
    lb.admin.patch("upstreams/a", {"address": old.address})
    start_checking(lb)
    with old.accept() as unanswered:
        unanswered.read_request()
        lb.admin.delete("upstreams/a")
        assert unanswered.closed()
    assert "is down" not in lb.log


def test_a_thousand_upstreams_are_all_checked(nginx, proxy, reserve_port):
    live, dead = nginx(), f"127.0.0.1:{reserve_port()}"
    upstreams = [f"u{number}={live.address if number % 10 else dead}" for number in range(1000)]
    lb = proxy(*upstreams, vnodes=8, health=CHECKS | {"interval": "1s"})
    lb.wait_for_log("is down: .*connection refused", 100)
    down = {name for name, upstream in lb.admin.upstreams().items() if not upstream["healthy"]}
    assert down == {f"u{number}" for number in range(0, 1000, 10)}
    live.kill()
    lb.wait_for_log("is down", 1000)

"""Recent errors, latency, reasons and events, in the API and in ctl."""

import time

import pytest

from harness import answer, run_ringlb, wait_until


def ctl(lb, *words):
    result = run_ringlb("ctl", "--admin", lb.admin.address, *words)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.threads
def test_an_upstream_that_answers_only_500_is_shown_as_failing(echo, proxy):
    def slowly(_):
        time.sleep(0.02)
        return answer(404)

    lb = proxy(echo("a", slowly), echo("b", lambda _: answer(500)), echo("idle"),
               key=["header:X-Key"])
    keys = [lb.admin.key_for(name) for name in "ab"]

    def with_traffic(read):
        """The figures forget, so each reading gets requests of its own."""
        for key in keys:
            lb.get("/", {"X-Key": key})
        return read()

    def has_figures():
        a, b, idle = lb.admin.upstreams().values()
        traffic = lb.admin.get("traffic")
        assert (idle["recent_requests"], idle["error_rate"], idle["latency_ms"]) == (0, None, None)
        return ((a["error_rate"], b["error_rate"], b["healthy"]) == (0, 1, True)
                and (a["latency_ms"] or 0) >= 20 and 0 < (traffic["error_rate"] or 0) < 1
                and traffic["reasons"]["owner"] == traffic["recent_requests"])

    def is_in_ctl():
        result = ctl(lb, "upstreams")
        titles, _, row, _ = map(str.split, result.stdout.splitlines())
        b, notes = dict(zip(titles, row)), result.stderr
        return (b["ERRORS"] == "100.00%" and b["LATENCY"].endswith("ms") and "owner 100%" in notes
                and "b is failing: 100%" in notes and "a is failing" not in notes)

    wait_until(lambda: with_traffic(has_figures))
    wait_until(lambda: with_traffic(is_in_ctl))
    wait_until(lambda: "\nowner " in with_traffic(lambda: ctl(lb, "traffic").stdout))


@pytest.mark.once
def test_errors_are_forgotten(echo, proxy):
    lb = proxy(echo("a", lambda asked: answer(int(asked.target[1:]))))
    wait_until(lambda: lb.get("/500") and lb.admin.upstreams()["a"]["error_rate"] == 1)
    wait_until(lambda: time.sleep(0.5) or lb.get("/200")
               and lb.admin.upstreams()["a"]["error_rate"] == 0)


def test_requests_that_reach_no_upstream_are_the_pools_errors(proxy):
    lb = proxy()
    wait_until(lambda: lb.get("/") and lb.admin.get("traffic")["error_rate"] == 1)


def test_health_and_config_events_are_listed_newest_first(echo, proxy):
    a = echo("a")
    lb = proxy(a, health={"path": "/healthz", "interval": "50ms", "timeout": "5m", "fall": 1})
    assert "Neither health" in ctl(lb, "events").stdout

    def events(**query):
        return lb.admin.get("/v1/events", **query)["events"]

    a.health_status = 500
    wait_until(lambda: len(events()) == 1)
    a.health_status = 200
    wait_until(lambda: len(events()) == 2)
    lb.admin.patch("upstreams/a?dry_run=true", {"weight": 3})
    lb.admin.patch("upstreams/a", {"weight": 2})
    lb.admin.put("/v1/pools/other", {})
    lb.config_path.write_text("{")
    assert lb.admin.call("POST", "/v1/reload").status == 422

    listed = events()
    assert [(event["id"], event["kind"], event["level"], event["pool"]) for event in listed] == [
        (5, "config", "error", None), (4, "config", "info", "other"),
        (3, "config", "info", "default"), (2, "health", "info", "default"),
        (1, "health", "warning", "default")]
    assert "upstream a is down" in listed[-1]["message"] and '"weight":2' in listed[2]["message"]
    wait_until(lambda: all(event["message"] in lb.log for event in listed))
    assert events(pool="other") == events(limit=2) == listed[:2]
    assert lb.admin.call("GET", "/v1/events?limit=0").status == 422
    _, first, last = ctl(lb, "events", "--pool", "other").stdout.splitlines()
    assert "pool other: added" in first and "reload failed" in last


def test_lookup_says_when_a_pin_outranks_it(echo, proxy):
    lb = proxy(echo("a"))
    for fields, pins in [({}, False), ({"key": ["cookie:sid"]}, True),
                         ({"companion_cookie": False}, False), ({"affinity_cookie": True}, True)]:
        lb.admin.patch("", fields)
        for reply in lb.admin.get("lookup", key="k"), lb.admin.post("lookup", {"keys": ["k"]}):
            assert ("/v1/explain" in reply.get("note", "")) == pins
        assert ("ringlb ctl explain" in ctl(lb, "lookup", "k", "l").stderr) == pins

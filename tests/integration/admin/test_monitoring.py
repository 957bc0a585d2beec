"""/metrics and the access log say what really happened."""

import collections
import datetime
import json
import os
import re
import signal
import subprocess

import pytest

from harness import DEADLINE, ROOT, answer, config_of, request, wait_until
from harness.certificates import tls_listener

LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')


def metric(lb, name, **labels):
    """The sum of the samples of ringlb_NAME that have these labels; there must be one."""
    page = lb.admin.call("GET", "/metrics").text
    samples = re.findall(rf"^ringlb_{name}(\{{.*\}})? (\S+)$", page, re.MULTILINE)
    values = [float(value) for text, value in samples if labels.items() <= {
        (label, json.loads(f'"{escaped}"')) for label, escaped in LABEL.findall(text)}]
    assert values, f"no {name} with {labels}"
    return sum(values)


def wait_for_metric(lb, value, name, **labels):
    """A request is counted just after its last byte is sent."""
    wait_until(lambda: metric(lb, name, **labels) == value, f"{name} {labels} to be {value}")


def logged(path, count):
    wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") >= count, f"{count} lines")
    return [json.loads(line) for line in path.read_text("ascii").splitlines()]


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True,
                            timeout=DEADLINE)
    assert result.returncode == 0, result.stdout + result.stderr


def test_metrics_pass_promtool_whatever_the_names(ringlb, echo):
    name = 'a"} 1 \\n # {\\'
    upstreams = [{"name": name, "address": echo().address}]
    lb = ringlb({"pools": {"default": {"upstreams": upstreams}, name: {"algorithm": "maglev"}}})
    lb.get("/")
    wait_for_metric(lb, 1, "requests_total", upstream=name)
    response = lb.admin.call("GET", "/metrics")
    assert response["Content-Type"].startswith("text/plain; version=0.0.4")
    promtool("check", "metrics", text=response.text)


def test_the_manual_lists_every_metric_and_its_alerts_are_valid(proxy, tmp_path):
    manual = (ROOT / "docs/monitoring.md").read_text()
    served = re.findall(r"# TYPE (\w+) (\w+)", proxy().admin.call("GET", "/metrics").text)
    assert set(re.findall(r"^\| `(ringlb_\w+)` \| (\w+) ", manual, re.MULTILINE)) == set(served)
    [rules] = re.findall(r"```yaml\n(groups:.*?)```", manual, re.DOTALL)
    assert set(re.findall(r"ringlb_\w+", rules)) <= {name for name, _ in served}
    (tmp_path / "rules.yml").write_text(rules)
    promtool("check", "rules", tmp_path / "rules.yml")


def test_the_grafana_dashboard_asks_only_for_what_is_served(proxy, echo, site, tmp_path):
    lb = proxy(echo(), top={"listeners": ["127.0.0.1:0", tls_listener(site)],
                            "routes": [{"pool": "default"}]})
    lb.get("/")
    wait_for_metric(lb, 1, "pool_requests_by_reason_total")
    served = collections.defaultdict(set)
    for name, labels in re.findall(r"^(\w+)(.*) ", lb.admin.call("GET", "/metrics").text, re.M):
        served[name] |= {("instance", ""), *LABEL.findall(labels)}  # Prometheus adds the first

    board = json.loads((ROOT / "packaging/grafana.json").read_text())
    queries = [(target["expr"], target["legendFormat"])
               for panel in board["panels"] for target in panel.get("targets", [])]
    queries += [re.sub(r"label_values\((.*), (\w+)\)", r"\1\n{{\2}}", variable["query"]).split("\n")
                for variable in board["templating"]["list"] if variable["type"] == "query"]
    assert len(queries) > 20
    for query, legend in queries:
        selectors = re.findall(r"(ringlb_\w+)(\{.*?\})?", query)
        grouped = re.findall(r"\w+", " ".join(re.findall(r"\b(?:by|on) \((.*?)\)", query)))
        shown = re.findall(r"\{\{(\w+)\}\}", legend)
        assert selectors and (not grouped or set(shown) <= set(grouped)), query
        for name, matchers in selectors:
            assert name in served and set(LABEL.findall(matchers)) <= served[name], query
            assert {*grouped, *shown, *re.findall(r"(\w+)=~", matchers)} <= {
                label for label, _ in served[name]}, query

    rules = [{"record": f"panel:{number}", "expr": query.replace("$__rate_interval", "1m")}
             for number, (query, _) in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


@pytest.mark.threads
def test_requests_bytes_and_latency_are_counted_across_workers_and_changes(proxy, echo):
    a = echo("a", lambda asked: answer(int(asked.target[1:]), body="12345"))
    lb = proxy(a)
    for status in [200] * 7 + [404] * 2 + [500]:
        lb.get(f"/{status}", method="POST", body="abc")
    lb.admin.post("upstreams", echo("b").entry)
    lb.admin.post("/v1/reload")

    wait_for_metric(lb, 10, "response_latency_seconds_count", pool="default")
    by_class = [metric(lb, "requests_total", pool="default", upstream="a", code=f"{digit}xx")
                for digit in "2345"]
    assert by_class == [7, 0, 2, 1]
    assert metric(lb, "requests_total", upstream="b") == 0
    assert metric(lb, "upstream_attempts_total") == metric(lb, "worker_requests_total") == 10
    assert metric(lb, "upstream_sent_bytes_total") == 30
    assert metric(lb, "upstream_received_bytes_total") == 50
    assert metric(lb, "upstream_connects_total") == a.connections
    assert metric(lb, "client_connections_total") == 10
    assert metric(lb, "response_latency_seconds_bucket", le="+Inf") == 10
    assert metric(lb, "response_latency_seconds_sum") > 0
    assert metric(lb, "pool_generation") == lb.admin.get("")["generation"]


def test_gauges_and_spills_follow_the_requests_in_flight(proxy, echo):
    upstreams = echo("a"), echo("b")
    lb = proxy(*upstreams, key=["path"], load_bound=1, load_floor=0)
    clients = [lb.connect() for _ in range(4)]
    for count, client in enumerate(clients, 1):
        client.send(request("GET", "/hold"))
        wait_until(lambda: sum(len(upstream.requests) for upstream in upstreams) == count)
    assert metric(lb, "client_connections") == metric(lb, "upstream_connections") == 4
    assert metric(lb, "upstream_active_requests", upstream="a") == 2
    assert metric(lb, "upstream_spills_total", upstream=lb.admin.owners(["/hold"])[0]) == 2
    for upstream in upstreams:
        upstream.release.set()
    for client in clients:
        client.read_response()
        client.close()
    wait_for_metric(lb, 0, "upstream_active_requests")
    wait_for_metric(lb, 0, "client_connections")


def test_failures_retries_and_health_are_counted(proxy, echo, reserve_port):
    dead = f"dead=127.0.0.1:{reserve_port()}"
    lb = proxy(echo("a"), dead, key=["header:X-Key"], ejection={"failures": 1, "time": "1h"})
    assert metric(lb, "pool_available_upstreams") == 2
    assert lb.get("/", {"X-Key": lb.admin.key_for("dead")}).upstream == "a"
    assert metric(lb, "upstream_failures_total", upstream="dead") == 1
    assert metric(lb, "upstream_retries_total", upstream="dead") == 1
    assert [metric(lb, "upstream_healthy", upstream=name) for name in ["a", "dead"]] == [1, 0]
    assert metric(lb, "pool_available_upstreams") == 1

    lb.admin.put("upstreams", {"upstreams": []})
    assert lb.get("/").status == 503
    wait_for_metric(lb, 1, "requests_total", upstream="", code="5xx")
    assert metric(lb, "errors_total", error="no_upstream") == metric(lb, "errors_total") == 1


def test_each_error_counts_once_and_where_it_happened(echo, proxy, reserve_port):
    lb = proxy(echo("a", lambda asked: answer(int(asked.target[1:]))),
               f"dead=127.0.0.1:{reserve_port()}", key=["header:X-Key"],
               ejection={"failures": 100, "statuses": [503]})
    to_a, to_dead = ({"X-Key": lb.admin.key_for(name)} for name in ("a", "dead"))
    for status in 200, 404, 500, 503:
        lb.get(f"/{status}", to_a)
    lb.get("/200", to_dead)
    lb.get("/200")
    wait_for_metric(lb, 6, "pool_requests_by_reason_total")

    assert [metric(lb, "pool_requests_by_reason_total", pool="default", reason=reason)
            for reason in ("owner", "failover", "no_key")] == [4, 1, 1]
    wait_for_metric(lb, 2, "upstream_errors_total", upstream="a")
    retried = metric(lb, "upstream_retries_total", upstream="dead")
    assert metric(lb, "upstream_errors_total", upstream="dead") == retried >= 1
    wait_for_metric(lb, 6 - retried, "upstream_latency_seconds_count", upstream="a")


def test_shares_states_and_remembered_keys_match_the_api(proxy, echo):
    lb = proxy(echo("a"), echo("b"), echo("c"), key=["header:X-Key"], remember="1h")
    assert metric(lb, "upstream_share", upstream="a") == pytest.approx(0.33160, abs=5e-6)
    lb.get("/", {"X-Key": "bob"})
    lb.admin.patch("upstreams/a", {"weight": 3})
    lb.admin.patch("upstreams/b", {"state": "draining"})
    balance = lb.admin.get("balance")
    assert metric(lb, "pool_peak_to_mean") == pytest.approx(balance["peak_to_mean"], abs=1e-4)
    for upstream in balance["upstreams"]:
        for field in ["share", "expected_share", "weight"]:
            assert metric(lb, f"upstream_{field}", upstream=upstream["name"]) == pytest.approx(
                upstream[field], abs=1e-5)
    assert metric(lb, "upstream_state", upstream="b", state="draining") == 1
    assert metric(lb, "upstream_state", state="active") == 2
    assert metric(lb, "upstream_remembered_keys", upstream="b") == 1


def test_a_log_line_says_who_asked_what_and_where_it_went(proxy, echo, tmp_path):
    lb = proxy(echo("a"), top={"access_log": "log", "trusted_proxies": ["127.0.0.1"]})
    response = lb.curl("/a?b=c", "-d", "abc", "-H", "X-Forwarded-For: 203.0.113.7")
    [line] = logged(tmp_path / "log", 1)
    assert set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/monitoring.md").read_text(),
                          re.MULTILINE)) >= set(line)
    time = datetime.datetime.fromisoformat(line.pop("time").replace("Z", "+00:00"))
    assert abs(datetime.datetime.now(datetime.timezone.utc) - time) < datetime.timedelta(minutes=9)
    assert line.pop("queue_ms") is None
    assert 0 <= line.pop("connect_ms") <= line.pop("head_ms") <= line.pop("total_ms")
    assert re.fullmatch("[0-9a-f]{32}", line.pop("request_id")) and line.pop("route") is None
    assert line == {
        "client": "203.0.113.7", "protocol": "HTTP/1.1", "method": "POST", "host": lb.address,
        "target": "/a?b=c", "status": 200, "error": None, "pool": "default", "upstream": "a",
        "reason": "owner", "attempts": 1, "bytes_received": 3, "bytes_sent": len(response.body)}


def test_the_log_holds_no_session_key_and_is_json_whatever_was_sent(proxy, echo, tmp_path):
    a = echo("a", lambda _: answer(200, {"Set-Cookie": "sid=secret3"}))
    lb = proxy(a, key=["cookie:sid", "header:X-Key"], top={"access_log": "log", "workers": 1})
    lb.get('/"\\\xff\xc3\xa9', {"Cookie": "sid=secret1"})
    lb.get("/" + "x" * 20000, {"X-Key": "secret2"})
    with lb.connect() as client:
        assert client.ask(b"\x16\x03\xff\x00 / HTTP/1.1\r\nX-Key: secret4\r\n\r\n").status == 400
    odd, long, broken = logged(tmp_path / "log", 3)
    assert odd["target"] == '/"\\%FF\u00e9'
    assert long["truncated"] and long["target"].startswith("/" + "x" * 3000)
    assert (broken["status"], broken["error"], broken["upstream"]) == (400, "bad_request", None)
    assert "secret" not in (tmp_path / "log").read_text() + lb.log


@pytest.mark.threads
def test_rotation_loses_no_line(proxy, echo, tmp_path):
    lb = proxy(echo(), top={"access_log": "log"})
    for number in range(40):
        lb.get(f"/{number}")
        if number % 10 == 5:
            (tmp_path / "log").rename(tmp_path / f"log.{number}")
            lb.signal(signal.SIGUSR1)
            wait_until((tmp_path / "log").exists)
            lb.admin.get("")  # answered by the thread that reopens, once it has done so
    lb.stop()
    targets = [line["target"] for path in tmp_path.glob("log*") for line in logged(path, 0)]
    assert sorted(targets) == sorted(f"/{number}" for number in range(40))
    assert "/39" in [line["target"] for line in logged(tmp_path / "log", 1)]


def test_a_reload_turns_the_log_on_and_off(proxy, echo, tmp_path):
    lb = proxy(echo(), top={"workers": 1})
    config = json.loads(lb.config_path.read_text())
    for path in ["first", False, "second"]:
        lb.config_path.write_text(json.dumps(config | {"access_log": path}))
        lb.admin.post("/v1/reload")
        with lb.connect() as client:
            client.ask(request("GET", f"/{path}"))
        wait_for_metric(lb, 0, "client_connections")
        if path:
            assert [line["target"] for line in logged(tmp_path / path, 1)] == [f"/{path}"]


def test_a_stalled_reader_holds_up_neither_requests_nor_the_exit(ringlb):
    reader, writer = os.pipe()
    with open(reader, "rb") as pipe:
        lb = ringlb(config_of(top={"access_log": "-", "workers": 1}), stdout=writer)
        os.close(writer)
        with lb.connect() as client:
            for _ in range(1400):
                assert client.ask(request("GET", "/" + '"' * 1800)).status == 503
        assert 0 < metric(lb, "access_log_dropped_total") < 400
        lb.stop()
        assert {json.loads(line)["status"] for line in pipe} == {503}


def test_a_full_disk_is_counted_and_reported_once(proxy, echo):
    lb = proxy(echo(), top={"access_log": "/dev/full"})
    for count in range(1, 4):
        assert lb.get("/").status == 200
        wait_for_metric(lb, count, "access_log_dropped_total")
    assert len(re.findall("access log.*No space left", lb.log)) == 1


def test_a_log_that_cannot_be_opened_stops_start_up(ringlb):
    lb = ringlb("--access-log", "missing/log", wait=False)
    assert lb.wait() != 0
    assert re.search("missing/log: No such file", lb.log)

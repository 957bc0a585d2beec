"""The three configs in each section of docs/migrating.md load, and treat requests alike."""

import contextlib
import json
import re

import pytest

from harness import ROOT, answer, connect, request, wait_until

PAGE = (ROOT / "docs/migrating.md").read_text()
SECTIONS = {text.partition("\n")[0]: dict(re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL))
            for text in PAGE.split("\n## ")}
HAPROXY_DEFAULTS = "defaults\n mode http\n timeout connect 1m\n timeout client 1m\n" \
    " timeout server 1m\n"
STRICT = "max-age=31536000"

# A port, a target and headers; then what `seen` has for that request.
PROBES = {
    "Routes": [
        (8080, "/", {}, {"upstream": "1"}),
        (8080, "/status", {"X-Beta": 1}, {"upstream": "3"}),
        (8080, "/a/b.php?c", {}, {"upstream": "2"}),
        (8080, "/", {"X-Beta": 1}, {"upstream": "2"}),
        (9001, "/b.php", {"X-Beta": 1}, {"upstream": "3"})],
    "Rewrites and headers": [
        (8080, "/api/users?a=1", {}, {"target": "/users?a=1"}),
        (8080, "/rooms/a%20b/log?a=1", {}, {"target": "/v2/room/a%20b?a=1"}),
        (8080, "/", {"X-Debug": 1, "X-Real-IP": "192.0.2.1"},
         {"X-Real-IP": "127.0.0.1", "X-Debug": None, "has_id": True, "X-Powered-By": None,
          "Strict-Transport-Security": STRICT})],
    "Redirects, fixed responses and guards": [
        (8080, "/a?b", {"Host": "old.example.com"},
         {"status": 301, "Location": "https://example.com/a?b"}),
        (8080, "/robots.txt", {}, {"status": 200, "body": "User-agent: *\n"}),
        (8080, "/admin/users", {}, {"status": 403}),
        (8080, "/upload", {"Content-Length": 10485761}, {"status": 413}),
        (8080, "/upload", {}, {"upstream": "1"})],
    "Keys": [(8080, "/rooms/a", {"X-Tenant": "acme"}, {"status": 200})],
    "Backups, queues and health": [(8080, "/", {}, {"status": 200, "is_backup": False})] * 3,
}


def application(echo, name):
    return echo(name, lambda asked: answer(
        headers={"X-Upstream": name, "X-Powered-By": "tests"},
        body=json.dumps({"ok": True, "target": asked.target, "has_id": "X-Request-Id" in asked,
                         "X-Real-IP": asked["X-Real-IP"], "X-Debug": asked["X-Debug"]})))


def seen(response):
    name = response["X-Upstream"]
    return {"status": response.status, "body": response.text, "upstream": name,
            "is_backup": name == "3", **(response.json if name else {}),
            **{field: response[field]
               for field in ["Location", "X-Powered-By", "Strict-Transport-Security"]}}


def on_loopback(text, servers, ports):
    text = re.sub(r"10\.0\.0\.(\d):9000", lambda found: servers[found[1]].address, text)
    text = re.sub(r":?\b(8080|9001)\b", lambda found: f"127.0.0.1:{ports[int(found[1])]}", text)
    return re.sub(r"\b9100\b", str(servers["1"].port), text)


def listens(port):
    with contextlib.suppress(ConnectionRefusedError), connect(f"127.0.0.1:{port}"):
        return True


@pytest.mark.once
@pytest.mark.parametrize("title", PROBES)
def test_a_section_means_the_same_in_all_three(title, echo, nginx, ringlb, spawn, reserve_port,
                                               tmp_path):
    servers = {name: application(echo, name) for name in "123"}
    for language in "nginx", "haproxy", "json":
        ports = {8080: reserve_port(), 9001: reserve_port()}
        text = on_loopback(SECTIONS[title][language], servers, ports)
        if language == "nginx":
            nginx(http=text)
        elif language == "haproxy":
            (tmp_path / "haproxy.cfg").write_text(HAPROXY_DEFAULTS + text)
            spawn("haproxy", "-db", "-f", "haproxy.cfg")
        else:
            ringlb(json.loads(text))
        for port, target, headers, expected in PROBES[title]:
            wait_until(lambda: listens(ports[port]), f"{language} to listen")
            with connect(f"127.0.0.1:{ports[port]}") as client:
                found = seen(client.ask(request("GET", target, headers)))
            assert {name: found.get(name) for name in expected} == expected, (language, target)


def test_every_section_with_all_three_is_tried():
    assert {title for title, blocks in SECTIONS.items()
            if {"nginx", "haproxy", "json"} <= set(blocks)} == set(PROBES)

"""The commands and configs that a new user meets first do what the text beside them says.

They run as written. Only the ports are this test's own.
"""

import gzip
import json
import os
import re
import shlex
import subprocess

import pytest

from harness import RINGLB, ROOT, run_ringlb
from harness.cookie_jar import Visitor
from harness.process import environment
from harness.waiting import DEADLINE

PAGE = "A page that is worth compressing. " * 30
FIRST_CONFIGS = ["packaging/ringlb.json", "examples/minimal.json", "docs/getting-started.md"]


def blocks_of(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def commands_in(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [re.sub(r"\s+# .*", "", line) for line in lines if line]


def with_ports(text, servers):
    """9001 and up become those servers."""
    return re.sub(r"127\.0\.0\.1:900(\d)", lambda found: servers[int(found[1]) - 1].address, text)


@pytest.fixture
def start_readme(ringlb):
    """Runs the first command of the README's example; gives its Ringlb and the other commands."""
    def start(servers):
        first, *rest = commands_in(with_ports(blocks_of("README.md", "sh")[1], servers))
        program, *flags, background = shlex.split(first.replace(" :8080", " 127.0.0.1:0"))
        assert (program, background) == ("build/ringlb", "&")
        return ringlb(*flags), rest

    return start


@pytest.fixture
def start_config(ringlb):
    def start(path, servers):
        text = blocks_of(path, "json")[0] if path.endswith(".md") else (ROOT / path).read_text()
        return ringlb(json.loads(with_ports(text, servers))
                      | {"listeners": ["127.0.0.1:0"], "admin": {}})

    return start


@pytest.fixture
def shell(tmp_path):
    """shell(lb, command) gives the output of a command, which must succeed."""
    (tmp_path / "build").symlink_to(RINGLB.parent)

    def run(lb, command):
        command = command.replace("127.0.0.1:8080", lb.address)
        script = f'set -e; curl() {{ command curl --disable --fail "$@"; }}\n{command}'
        variables = {"RINGLB_ADMIN": lb.admin.address, "PATH": f"{RINGLB.parent}:{os.defpath}"}
        result = subprocess.run(["bash", "-c", script], cwd=tmp_path, env=environment(variables),
                                capture_output=True, text=True, timeout=DEADLINE)
        assert result.returncode == 0, f"{command}:\n{result.stderr}"
        return result.stdout

    return run


class Users:
    """Browsers that all have one address, as behind a NAT or a CDN."""

    def __init__(self, lb):
        self.lb, self.server_of = lb, {}

    def log_in(self):
        """Gives the servers that the new users got."""
        visitors = [Visitor(self.lb) for _ in range(16)]
        new = {visitor: visitor.get("/login").upstream for visitor in visitors}
        self.server_of |= new
        return set(new.values())

    def check(self):
        for visitor, server in self.server_of.items():
            response = visitor.get("/account")
            assert (response.status, response.upstream) == (200, server)


def test_the_readme_begins_with_scripts_that_run():
    assert commands_in(blocks_of("README.md", "sh")[0]) == ["examples/demo.sh", "tests/run.sh"]
    assert all(os.access(ROOT / path, os.X_OK) for path in ["examples/demo.sh", "tests/run.sh"])
    assert len(blocks_of("README.md", "sh")) == 2, "a further example needs a test"


def test_the_readmes_example_keeps_every_session(start_readme, webserver, shell):
    lb, (visit, add, drain, ask) = start_readme([webserver(name) for name in "abcd"])
    users = Users(lb)
    greeting = shell(lb, visit)
    assert users.log_in() == set("abc")

    for command, servers in (add, "abcd"), (drain, "acd"):
        shell(lb, command)
        assert users.log_in() == set(servers)
        users.check()
        assert {shell(lb, visit), shell(lb, visit)} == {greeting}

    on_b = list(users.server_of.values()).count("b") + (greeting == "Hello from b\n")
    assert re.search(rf"would end (about )?{on_b} sessions", shell(lb, ask))
    users.check()


@pytest.mark.parametrize("path", FIRST_CONFIGS)
def test_a_first_config_keeps_every_session(path, start_config, webserver):
    servers = [webserver(name) for name in "abcd"]
    lb = start_config(path, servers)
    users = Users(lb)
    assert users.log_in() >= set("ab")
    lb.admin.post("upstreams", servers[3].entry)
    lb.admin.patch("upstreams/b", {"state": "draining"})
    assert users.log_in() & set("bd") == {"d"}
    users.check()


def test_the_first_examples_leave_compression_alone(start_readme, start_config, nginx):
    servers = [nginx(server=f'gzip on; default_type text/html; return 200 "{PAGE}";')] * 4
    for lb in start_readme(servers)[0], *(start_config(path, servers) for path in FIRST_CONFIGS):
        assert gzip.decompress(lb.get("/", {"Accept-Encoding": "gzip"}).body).decode() == PAGE


def test_the_commands_for_a_first_config(start_config, webserver, shell, tmp_path):
    lb = start_config("docs/getting-started.md", [webserver(name) for name in "abc"])
    Users(lb).log_in()
    start, inspect = blocks_of("docs/getting-started.md", "sh")
    check, run = commands_in(start)
    assert run == "ringlb --config ringlb.json &"
    (tmp_path / "ringlb.json").write_text(blocks_of("docs/getting-started.md", "json")[0])
    shell(lb, check)
    assert "SESSIONS" in shell(lb, inspect)


@pytest.mark.once
def test_the_commands_for_a_deploy(proxy, webserver, shell):
    servers = [webserver(name) for name in "abcd"]
    lb = proxy(*servers[:3], affinity_cookie=True, key=[], session_idle="1s")
    Users(lb).log_in()
    script = with_ports("".join(blocks_of("docs/deploy.md", "sh")), servers)
    output = shell(lb, f'deploy() {{ echo "deployed $1"; }}\n{script}')
    assert "deployed b" in output and "still has users" not in output
    assert {entry["name"]: entry["state"] for entry in lb.admin.get("upstreams")["upstreams"]} \
        == {"b": "active", "c": "disabled", "d": "active"}


def test_the_commands_for_https(ringlb, webserver, shell, reserve_port, tmp_path):
    make, run, visit = commands_in(blocks_of("docs/https.md", "sh")[1])
    automatic, config = blocks_of("docs/https.md", "json")
    assert run == "ringlb --config ringlb.json &"
    subprocess.run(shlex.split(make), cwd=tmp_path, check=True, capture_output=True)

    config = json.loads(with_ports(config, [webserver("a")] * 2))
    ports = [reserve_port() for _ in config["listeners"]]
    for listener, port in zip(config["listeners"], ports):
        listener["address"] = f"127.0.0.1:{port}"
    lb = ringlb(config)
    assert shell(lb, visit.replace("8080", str(ports[1])) + " --ipv4") == "Hello from a\n"

    (tmp_path / "automatic.json").write_text(automatic.replace('": ":', '": "127.0.0.1:'))
    checked = run_ringlb("check", tmp_path / "automatic.json")
    assert checked.returncode == 0, checked.stderr

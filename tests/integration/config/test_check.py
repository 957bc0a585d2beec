"""`ringlb check` gives a start's verdict and a start's warnings. Unit tests have each warning."""

import json
import os
import re

import pytest

from harness import RINGLB, run_ringlb, wait_until

# Root may write anywhere, unless it gives that up.
AS_A_USER = ["--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []


def config_with(**top):
    return {"listeners": ["127.0.0.1:0"], "admin": "127.0.0.1:0", "workers": 1,
            "pools": {"default": {"upstreams": ["a=127.0.0.1:1"]}}} | top


def save(folder, **top):
    (folder / "lb.json").write_text(json.dumps(config_with(**top)))
    return folder / "lb.json"


def run_as_a_user(*arguments):
    return run_ringlb(*AS_A_USER, RINGLB, *arguments, binary="setpriv")


def warnings_in(log):
    return re.findall(r"warning: (.*\.json: .*)", log)


def files_in(folder):
    return {path: path.lstat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


@pytest.fixture
def obstacles(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "closed").mkdir(0o555)
    (tmp_path / "damaged").write_text("{")
    (tmp_path / "newer").write_text('{"format": 99}')
    (tmp_path / "secret").touch(0)
    (tmp_path / "dangling").symlink_to("no/log")
    return tmp_path


@pytest.mark.parametrize("top, words", [
    ({"access_log": "no/log"}, "access_log: cannot open"),
    ({"access_log": "closed/log"}, "Permission denied"),
    ({"access_log": "folder"}, "Is a directory"),
    ({"access_log": "dangling"}, "No such file"),
    ({"pid_file": "no/pid"}, "pid_file: cannot write"),
    ({"pid_file": "folder"}, "Is a directory"),
    ({"state_file": "no/state"}, "no/state"),
    ({"state_file": "damaged/state"}, "Not a directory"),
    ({"state_file": "damaged"}, "is damaged"),
    ({"state_file": "newer"}, "newer format"),
    ({"state_file": "secret"}, "cannot read the state file"),
    ({"listeners": ["unix:no/socket"]}, "listeners[0].address: cannot listen"),
    ({"listeners": ["unix:damaged"]}, "listeners[0].address: cannot listen"),
    ({"listeners": ["unix:a", "unix:{folder}/a"]}, "listeners[1].address: cannot listen"),
    ({"admin": "unix:closed/socket"}, "admin.address: cannot listen"),
], ids=lambda value: json.dumps(value) if isinstance(value, dict) else "")
def test_check_fails_where_a_start_does_and_leaves_no_trace(obstacles, top, words):
    path = save(obstacles, **json.loads(json.dumps(top).replace("{folder}", str(obstacles))))
    before = files_in(obstacles)
    checked = run_as_a_user("check", path)
    assert files_in(obstacles) == before
    for result in checked, run_as_a_user("--config", path):
        assert result.returncode == 1 and words in result.stderr, result.stderr


@pytest.mark.parametrize("flags, words", [
    ("--listen :8080 --listen 127.0.0.1:8080", "one includes the other"),
    ("--listen :9280", "admin.address: cannot listen on 127.0.0.1:9280 beside 0.0.0.0:9280"),
    ("--listen 127.0.0.1:8080 --listen 127.0.0.2:8080", None),
    ("--listen 203.0.113.9:8080", "no such address"),
])
def test_check_knows_the_addresses_that_cannot_be_bound(flags, words):
    result = run_ringlb("check", *flags.split())
    assert (result.returncode == 1 and words in result.stderr) if words else not result.stderr


def test_a_missing_folder_that_the_unit_makes_is_said_to_be_that():
    def errors(path):
        return run_ringlb("check", "--listen", "127.0.0.1:0", "--pid-file", path).stderr

    assert os.path.exists("/run/ringlb") or "systemd unit" in errors("/run/ringlb/pid")
    assert "systemd unit" not in errors("/run/ringlb/no/pid")


def test_what_a_start_survives_is_a_warning(obstacles):
    path = save(obstacles, state_file="closed/state", access_log="folder/log", pid_file="pid",
                listeners=[{"address": "unix:socket", "tls": {"acme": "a.test"}}],
                acme={"agree_to_terms": True, "directory": "https://127.0.0.1:1/"})
    before = files_in(obstacles)
    result = run_as_a_user("check", path)
    assert result.returncode == 0 and files_in(obstacles) == before
    assert re.findall(r"warning: (\S+):", result.stderr) == ["state_file", "acme.folder"]


def test_check_beside_a_live_process_foresees_its_reload(ringlb, tmp_path):
    top = {"listeners": ["unix:socket", "127.0.0.1:0"], "pid_file": "pid"}
    path = save(tmp_path, **top)
    lb = ringlb("--config", path)
    lb.admin.post("upstreams", {"name": "b", "address": "127.0.0.1:2", "weight": 5})
    result = run_ringlb("check", path, "--admin", lb.admin.address)
    assert (result.returncode, result.stderr) == (0, "")

    save(tmp_path, **top, pools={"default": {"algorithm": "jump", "upstreams": ["a=127.0.0.1:1"]}})
    result = run_ringlb("check", path)
    assert result.returncode == 1 and "stored changes" in result.stderr
    assert "stored changes" in lb.admin.call("POST", "/v1/reload").json["detail"]


def test_a_start_and_a_reload_log_the_warnings_of_check(ringlb, tmp_path):
    pools = {"default": {}, "api": {}}
    path = save(tmp_path, pools=pools, routes=[{"path_prefix": "/api/*", "pool": "default"}])
    result = run_ringlb("check", path)
    expected = warnings_in(result.stderr)
    assert result.returncode == 0 and ": ok (" in result.stdout
    assert [line.split(": ")[1] for line in expected] == ["pools.api", "routes[0].path_prefix"]

    lb = ringlb("--config", path)
    assert warnings_in(lb.log) == expected
    lb.admin.post("/v1/reload")
    wait_until(lambda: warnings_in(lb.log) == 2 * expected)

    lb.admin.call("PUT", "/v1/routes", {"routes": [{"path_prefix": "/api", "pool": "api"}]})
    assert warnings_in(run_ringlb("check", path).stderr) == expected[1:]


def test_redis_is_in_use_once_the_api_has_set_remember(ringlb, tmp_path):
    path = save(tmp_path, redis="unix:redis")
    lb = ringlb("--config", path)
    (warning,) = warnings_in(lb.log)
    assert "redis: has nothing to share" in warning
    lb.admin.succeed("PATCH", "", {"remember": "1m"})
    assert run_ringlb("check", path).stderr == ""
    lb.admin.post("/v1/reload")
    wait_until(lambda: "reloaded" in lb.log)
    assert warnings_in(lb.log) == [warning]


def test_each_verb_of_ctl_alone_is_shown_its_command():
    verbs = re.findall(r"^  ([a-z][a-z-]*) ", run_ringlb("ctl", "--help").stdout, re.M)
    for verb in "reload", verbs[0], verbs[-1]:
        result = run_ringlb(verb, "b")
        assert result.returncode == 2 and result.stderr.endswith(f"ringlb ctl {verb} b\n")
    result = run_ringlb("--config", "lb.json", "--admin", "unix:a", "reload")
    assert result.stderr.endswith("ringlb ctl --admin unix:a reload\n")


def test_the_api_explains_a_bare_port_and_yaml(proxy):
    admin = proxy().admin
    for body, words in [({"address": 9001}, "127.0.0.1:9001"),
                        ({"address": "9001"}, "127.0.0.1:9001"),
                        ("address: 127.0.0.1:9001\n", "YAML")]:
        assert words in admin.call("POST", "upstreams", body).json["detail"]

"""Configs as people save and type them, and what they are told when one is wrong."""

import json

import pytest

from harness import run_ringlb

CLEAN = """{
  "listeners": [{"address": "127.0.0.1:0"}],
  "admin": {"address": "127.0.0.1:0"},
  "workers": 1,
  "state_file": false,
  "pools": {"default": {
    "key": ["header:X-Key"], "algorithm": "ring", "vnodes": 100, "load_bound": 1.1,
    "upstreams": [{"address": "http://127.0.0.1:1", "weight": 2, "state": "active"}]
  }}
}
"""


def as_typed(text):
    for clean, typed in {
        "{\n": "{ // a comment, \"quoted\"\n  # and a café\n", "]\n": ", /* no more */ ],\n",
        ":1\"": ":1/\"", "header:X-Key": "Header:x-KEY", '"ring"': '"Ring"', "active": "ACTIVE",
        "100": '"100"', "1.1": '"1.10"', ": 2": ': "2"',
    }.items():
        text = text.replace(clean, typed)
    return text


def test_every_way_to_save_a_config_gives_the_same_balancer(ringlb, tmp_path):
    def load(data):
        (tmp_path / "ringlb.json").write_bytes(data)
        lb.admin.post("/v1/reload")
        return lb.admin.get("/v1/config"), lb.admin.get("")

    (tmp_path / "ringlb.json").write_text(as_typed(CLEAN), "utf-16")
    lb = ringlb("--config", "ringlb.json")
    first = lb.admin.get("/v1/config"), lb.admin.get("")
    assert load(CLEAN.encode()) == first
    for encoding in ["utf-8-sig", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]:
        assert load(as_typed(CLEAN).replace("\n", "\r\n").encode(encoding)) == first, encoding
    assert load(CLEAN.replace("100", "101").encode()) != first


def test_api_bodies_are_read_in_the_same_way(proxy):
    admin = proxy().admin
    body = '{"address": "HTTP://127.0.0.1:1/", /* new */ "weight": "3", "state": "Draining",}\r\n'
    admin.post("upstreams", body.encode("utf-16"))
    upstream = admin.upstreams()["http://127.0.0.1:1"]
    assert (upstream["weight"], upstream["state"]) == (3, "draining")

    for body, status, cause in [
        ('{"address": "127.0.0.1:2",\n "weight": one}', 400, "line 2, column 14"),
        ('{"address": "127.0.0.1:2", "address": "127.0.0.1:3"}', 400, "duplicate"),
        (b'{"name": "caf\xe9"}', 400, "UTF-8"),
        ({"address": "127.0.0.1:2", "wieght": 1}, 422, 'did you mean "weight"'),
        ({"address": "127.0.0.1:2", "\u20ac" * 500: 1}, 422, "unknown field"),
        ({"address": "\u20ac" * 500}, 422, "address"),
    ]:
        response = admin.call("POST", "upstreams", body)
        assert response.status == status and cause in response.json["detail"], response
    assert len(admin.upstreams()) == 1


@pytest.mark.parametrize("clean, wrong, words", [
    ('"workers": 1,', '"workers": 1', ["line 5, column", "comma"]),
    ('"workers": 1,', '"workers": 1, "workers": 2,', ["line 4, column", "duplicate"]),
    ("vnodes", "vnode", ["pools.default.vnode", 'did you mean "vnodes"']),
    ('"weight": 2', '"weight": "a\\nb"', ["pools.default.upstreams[0].weight", "0 to 1000"]),
    ('"upstreams": [', '"upstreams": ["http://127.0.0.1:1/", ', ["upstreams[1].name", "duplicate"]),
    ("100", "9000000", ["pools.default", "vnodes", "weights"]),
    ('"vnodes": 100', '"affinity_cookie": {"same_site": "None"}', ["secure", "None"]),
    (CLEAN, "", ["empty"]),
], ids=["syntax", "key", "unknown", "range", "name", "points", "cookie", "empty"])
def test_a_bad_config_gives_one_clear_line(tmp_path, clean, wrong, words):
    path = tmp_path / "bad.json"
    path.write_text(CLEAN.replace(clean, wrong))
    for command in ["check", "--config"]:
        result = run_ringlb(command, path)
        assert result.returncode != 0 and not result.stdout
        [line] = result.stderr.splitlines()
        assert all(word in line for word in [str(path), *words]), line


def test_an_admin_api_off_loopback_needs_a_token(tmp_path):
    config = json.loads(CLEAN) | {"admin": {"address": "0.0.0.0:9280"}}
    (tmp_path / "ringlb.json").write_text(json.dumps(config))
    (tmp_path / "token").write_text("a-long-enough-token\n")
    refused = run_ringlb("check", "ringlb.json", cwd=tmp_path)
    assert refused.returncode != 0 and "admin.token_file" in refused.stderr
    assert run_ringlb("check", "ringlb.json", "--token-file", "token", cwd=tmp_path).returncode == 0


def test_a_files_paths_start_at_its_folder_and_a_flags_at_the_working_one(ringlb, echo, tmp_path):
    folder = tmp_path / "etc"
    folder.mkdir()
    echo("a", host=f"unix:{folder}/a")
    pools = {"default": {"upstreams": ["unix:a"]}}
    config = json.loads(CLEAN) | {"pid_file": "pid", "access_log": "unused", "pools": pools}
    (folder / "ringlb.json").write_text(json.dumps(config))
    lb = ringlb("--config", "etc/ringlb.json", "--access-log", "log")
    assert lb.get("/").upstream == "a"
    assert (folder / "pid").exists() and (tmp_path / "log").exists()
    assert not (folder / "unused").exists()


def test_flags_replace_the_files_lists_and_keep_the_rest(ringlb):
    config = {"admin": {}, "pools": {"default": {"vnodes": 7, "upstreams": ["old=127.0.0.1:1"]}}}
    lb = ringlb(config, "--upstream", "a=127.0.0.1:2", "--upstream", "b=127.0.0.1:3")
    assert list(lb.admin.upstreams()) == ["a", "b"]
    assert lb.admin.get("balance")["points"] == 14

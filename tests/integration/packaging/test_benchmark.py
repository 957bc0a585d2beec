"""The benchmark is no part of the tests, but its contenders must still accept its configs."""

import importlib
import subprocess
from dataclasses import replace

import pytest

from harness.paths import RINGLB, ROOT, find_program
from harness.ports import join_address, reserve

CHECK = {"ringlb": "check", "haproxy": "-c", "nginx": "-t"}

# Between them, these use every part of the configs.
WORKLOADS = ["page", "routes", "log", "idle-websocket", "redis-hit", "https-https-down-1m-chunked",
             "http1-http2-down-30k-chunked", "http1-http1-up-1m-stated"]


def refusing_address():
    with reserve() as holder:
        return join_address(*holder.getsockname())


@pytest.mark.once
@pytest.mark.parametrize("kind", CHECK)
def test_each_contender_accepts_its_configs(kind, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests" / "bench")
    compare, configs, contenders = map(importlib.import_module,
                                       ["compare", "configs", "contenders"])
    contenders.make_certificate(tmp_path)
    program = compare.Program(kind, kind, RINGLB if kind == "ringlb" else find_program(kind))
    front, admin, *others = (refusing_address() for _ in range(6))
    site = configs.Site(tmp_path / "site", front, admin, others[:2], *others[2:])
    site.folder.mkdir()
    for name in WORKLOADS:
        setup = compare.TABLE_OF[name].workloads[name].setup
        for tuning in configs.tunings_for(program, setup) * configs.can_run(program, setup):
            path, *arguments = configs.command_for(replace(program, tuning=tuning), setup, site)
            result = subprocess.run([path, CHECK[kind], *arguments], cwd=site.folder, text=True,
                                    capture_output=True, timeout=120)
            assert result.returncode == 0, f"{name}, {tuning}: {result.stdout}{result.stderr}"

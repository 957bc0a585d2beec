"""What an orchestrator relies on: the shutdown delay, a health command, and the worker count."""

import os
import signal
from pathlib import Path

from harness import RINGLB, config_of, request, run_ringlb, wait_until
from harness.operations import editing, signal_and_wait

LONG_DELAY = {"timeouts": {"shutdown_delay": "1h"}}


def test_during_the_delay_only_healthz_fails(echo, proxy, tmp_path):
    (tmp_path / "token").write_text("a-long-enough-token")
    lb = proxy(echo("a"), top=LONG_DELAY | {"admin": {"token_file": "token"}})
    health = "ctl", "health", "--admin", lb.admin.address
    assert run_ringlb(*health).stdout == "ok\n"

    signal_and_wait(lb, signal.SIGTERM, "told to stop")
    lb.signal(signal.SIGTERM)
    signal_and_wait(lb, signal.SIGUSR2, "SIGUSR2 ignored")
    signal_and_wait(lb, signal.SIGHUP, ": reloaded")
    assert lb.admin.call("GET", "/healthz").status == 503
    refused = run_ringlb(*health)
    assert refused.returncode == 1 and "stopping" in refused.stderr
    assert lb.get().upstream == "a"
    assert lb.log.count("told to stop") == 1

    lb.signal(signal.SIGINT)
    assert lb.wait() == 0


def test_after_the_delay_requests_still_finish(echo, proxy):
    a = echo("a")
    lb = proxy(a, top=LONG_DELAY)
    with editing(lb) as config:
        config["timeouts"] = {"shutdown_delay": "50ms", "shutdown": "1h"}
    lb.admin.post("/v1/reload")
    client = lb.connect()
    client.send(request("GET", "/hold"))
    wait_until(lambda: a.requests)

    signal_and_wait(lb, signal.SIGTERM, "stopping; finishing")
    assert "serving goes on for 0.05 s" in lb.log
    a.release.set()
    assert client.read_response().status == 200
    assert lb.wait() == 0


def test_a_stop_with_a_delay_calls_off_an_upgrade(echo, ringlb, tmp_path):
    binary = tmp_path / "current"
    binary.symlink_to(RINGLB)
    lb = ringlb(config_of(echo("a"), top=LONG_DELAY), binary=binary)
    binary.unlink()
    binary.write_text("#!/bin/sh\necho never ready\nexec sleep 600\n")
    binary.chmod(0o755)
    signal_and_wait(lb, signal.SIGUSR2, "never ready")

    signal_and_wait(lb, signal.SIGTERM, "/healthz fails")
    assert "upgrade failed" in lb.log
    assert lb.admin.call("GET", "/healthz").status == 503 and lb.get().upstream == "a"
    lb.signal(signal.SIGINT)
    assert lb.wait() == 0


def test_the_default_worker_count_follows_the_affinity_mask(echo, ringlb):
    core = min(os.sched_getaffinity(0))
    lb = ringlb(config_of(echo("a"), top={"workers": None}), prefix=["taskset", "-c", core])
    assert lb.get().upstream == "a"

    def workers():
        names = [path.read_text() for path in Path(f"/proc/{lb.pid}/task").glob("*/comm")]
        return [name for name in names if name.startswith("worker ")]

    assert len(wait_until(workers)) == 1

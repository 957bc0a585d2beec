"""A reader of stderr that stalls holds up nothing, and one that reads misses nothing."""

import fcntl
import os
import re
import select
import signal

import pytest

from harness import DEADLINE, config_of
from harness.clients import Admin
from harness.operations import editing
from harness.pauses import unless_paused

PAGE = 4096


class Piped:
    """A ringlb whose stdout and stderr are one pipe, read only when the test says so."""

    def __init__(self, start, config):
        self.reading, writing = os.pipe()
        fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PAGE)
        self.lb = start(config, wait=False, stdout=writing, stderr=writing)
        os.close(writing)
        self.text = ""
        self.read_until(r": ready\n")
        self.lb.address = re.search(r"listening on (\S+)", self.text)[1]
        self.lb.admin = Admin(re.search(r"admin API on (\S+)", self.text)[1])

    def read(self):
        assert select.select([self.reading], [], [], DEADLINE)[0]
        data = os.read(self.reading, 1 << 16).decode()
        self.text += data
        return data

    def read_until(self, pattern):
        while not (found := re.search(pattern, self.text[-(1 << 17):])):
            assert self.read(), f"the log ended without {pattern!r}"
        return found

    def log_long_lines(self, count):
        """Each failed reload logs an error that names the unknown field."""
        self.lb.config_path.write_text('{"%s": 1}' % ("x" * PAGE))
        for _ in range(count):
            assert self.lb.admin.call("POST", "/v1/reload").status >= 400

    def overfill(self):
        """A reload logs each pool that comes or goes, so four make more than the 1 MiB queue."""
        many = {f"{number:0>255}": {} for number in range(1000)}
        for pools in [many, {}] * 2:
            with editing(self.lb) as config:
                config["pools"] = {"default": config["pools"]["default"]} | pools
            self.lb.admin.post("/v1/reload")

    def dropped(self):
        metrics = self.lb.admin.call("GET", "/metrics").text
        return int(re.search(r"^ringlb_event_log_dropped_total (\d+)", metrics, re.M)[1])

    def close(self):
        os.close(self.reading)


@pytest.fixture
def piped(own, ringlb):
    return lambda config: own(Piped(ringlb, config))


def test_workers_and_the_api_carry_on_and_the_gap_is_reported(piped, echo, reserve_port):
    log = piped(config_of(echo("a"), f"dead=127.0.0.1:{reserve_port()}", key=["header:X-Key"],
                          ejection={"failures": 1, "time": "1h", "max_time": "1h"},
                          top={"workers": 1}))
    log.overfill()
    assert log.dropped()
    assert log.lb.get("/", {"X-Key": log.lb.admin.key_for("dead")}).upstream == "a"
    assert not log.lb.admin.upstreams()["dead"]["healthy"]
    dropped = log.dropped()
    assert int(log.read_until(r"warning: (\d+) lines were dropped")[1]) == dropped


def test_a_stop_writes_out_both_logs_to_a_reader_that_is_behind(piped, echo):
    def attempt():
        log = piped(config_of(echo(), top={"access_log": "-"}))
        for number in range(30):
            assert log.lb.get(f"/{number}/" + "x" * 500).status == 200
        log.log_long_lines(20)
        log.lb.signal(signal.SIGTERM)
        while log.read():
            pass
        assert log.lb.wait() == 0
        assert len(re.findall(r"^\{.*\}$", log.text, re.M)) == 30
        assert log.text.count(" error: ") == 20 and log.text.endswith(": stopped\n")

    unless_paused(attempt, 2)  # after which ringlb gives up on a reader


def test_a_stop_does_not_wait_for_a_reader_that_never_reads(piped, echo):
    log = piped(config_of(echo()))
    log.log_long_lines(40)
    log.lb.signal(signal.SIGTERM)
    assert log.lb.wait() == 0

"""Starts the programs that a benchmark needs, reads their cost, and stops them again."""

import contextlib
import http.client
import os
import re
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from common import BenchError

DEADLINE = 60
LOOPBACK = "127.0.0.1"
SEARCH_PATH = os.environ.get("PATH", "") + ":/usr/sbin"


@dataclass
class Process:
    child: "subprocess.Popen[bytes]"
    log_path: Path

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def check_running(self) -> None:
        if self.child.poll() is not None:
            raise BenchError(f"{self.child.args!r} ended early:\n{self.log[-2000:]}")

    def interrupt(self) -> None:
        self.child.send_signal(signal.SIGINT)
        self.child.wait(DEADLINE)

    def cpu_ns(self) -> int:
        """The scheduler's run time over all threads, from the clock of clock_getcpuclockid(3)."""
        return time.clock_gettime_ns(~self.child.pid << 3 | 2)

    def memory_mb(self, field: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024 / 1e6

    def share_cores(self, cores: set[int]) -> None:
        for thread in Path(f"/proc/{self.child.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)

    def wait_for_log(self, text: str) -> None:
        for _ in range(DEADLINE * 100):
            self.check_running()
            if text in self.log:
                return
            time.sleep(0.01)
        raise BenchError(f"{text!r} was never logged:\n{self.log[-2000:]}")

    def wait_for_port(self, port: int, host: str = LOOPBACK) -> None:
        for _ in range(DEADLINE * 100):
            self.check_running()
            with contextlib.suppress(ConnectionRefusedError):
                return socket.create_connection((host, port)).close()
            time.sleep(0.01)
        raise BenchError(f"nothing listens on port {port}:\n{self.log[-2000:]}")


@contextlib.contextmanager
def running(command: Sequence[object], folder: Path, cores: set[int] | None = None,
            **environment: str) -> Iterator[Process]:
    """Without `cores`, it runs where this process does."""
    pin = ["taskset", "--cpu-list", ",".join(map(str, cores))] if cores else []
    with tempfile.NamedTemporaryFile(dir=folder) as log, subprocess.Popen(
            [*pin, *map(str, command)], cwd=folder,
            env=os.environ | {"PATH": SEARCH_PATH} | environment,
            stdin=subprocess.DEVNULL, stdout=log, stderr=log) as child:
        try:
            yield Process(child, Path(log.name))
        finally:
            child.kill()


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        ports = [holder.getsockname()[1] for holder in held]
    return ports


def fetch(connection: http.client.HTTPConnection, path: str, method: str = "GET",
          body: str | None = None) -> str:
    connection.request(method, path, body)
    response = connection.getresponse()
    text = response.read().decode()
    if response.status not in (200, 201):
        raise BenchError(f"{method} {path} gave {response.status}: {text}")
    return text

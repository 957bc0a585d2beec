#!/usr/bin/python3
"""Measures one HTTP/2 stream through a relay that adds 50 ms each way, on default settings.

Each figure is for a whole transfer by curl, with the connect and the window's growth.
"""

import contextlib
import json
import queue
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from common import BenchError, build, machine, parser_for, publish, run_main, table
from origin import origin_command
from processes import DEADLINE, LOOPBACK, free_ports, running

DELAY = 0.05
BODY_BYTES = 200_000_000


def carry(source: socket.socket, sink: socket.socket) -> None:
    """Reads without pause, so that only HTTP/2's windows limit what is on its way."""
    pieces: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def deliver() -> None:
        with contextlib.suppress(OSError):
            while (piece := pieces.get())[1]:
                time.sleep(max(0, piece[0] - time.monotonic()))
                sink.sendall(piece[1])
            sink.shutdown(socket.SHUT_WR)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=deliver, daemon=True).start()
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 20):
            pieces.put((time.monotonic() + DELAY, data))
    pieces.put((0, b""))


@contextlib.contextmanager
def relay_to(port: int) -> Iterator[int]:
    def accept() -> None:
        with contextlib.suppress(OSError):
            while True:
                ends = listener.accept()[0], socket.create_connection((LOOPBACK, port))
                for pair in ends, ends[::-1]:
                    threading.Thread(target=carry, args=pair, daemon=True).start()

    with socket.create_server((LOOPBACK, 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]


def megabytes_a_second(port: int, path: str, *options: object) -> float:
    report = json.loads(subprocess.run(
        ["curl", "--silent", "--noproxy", "*", "--output", "/dev/null", "--write-out", "%{json}",
         *map(str, options), f"http://{LOOPBACK}:{port}{path}"],
        capture_output=True, check=True, timeout=DEADLINE).stdout)
    moved = max(report["size_download"], report["size_upload"])
    if report["http_code"] != 200 or moved != BODY_BYTES:
        raise BenchError(f"the transfer failed: {report}")
    return BODY_BYTES / 1e6 / float(report["time_total"])


@contextlib.contextmanager
def ringlb_before(binary: Path, folder: Path, upstream: int, protocol: str) -> Iterator[int]:
    port, admin = free_ports(2)
    (folder / "ringlb.json").write_text(json.dumps({
        "listeners": [{"address": f"{LOOPBACK}:{port}"}], "admin": f"{LOOPBACK}:{admin}",
        "pools": {"default": {"protocol": protocol, "upstreams": [f"{LOOPBACK}:{upstream}"]}}}))
    with running([binary, "--config", "ringlb.json"], folder) as process:
        process.wait_for_port(port)
        yield port


def measure(binary: Path, folder: Path, http1: int, http2: int) -> list[float]:
    with ringlb_before(binary, folder, http1, "http1") as port, relay_to(port) as far:
        figures = [megabytes_a_second(far, "/upload", "--http2-prior-knowledge", "--request",
                                      "POST", "--upload-file", folder / "large"),
                   megabytes_a_second(far, "/stated/large", "--http2-prior-knowledge")]
    with relay_to(http2) as far, ringlb_before(binary, folder, far, "http2") as port:
        return [*figures, megabytes_a_second(port, "/stated/large")]


def main() -> None:
    options = parser_for(__doc__, rounds=3).parse_args()
    binary = build(options.build, "ringlb")
    http1, http2 = free_ports(2)
    listen = f"listen {LOOPBACK}:{http1}; listen {LOOPBACK}:{http2} http2;"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with open(folder / "large", "wb") as large:
            large.truncate(BODY_BYTES)
        with running(origin_command(folder, listen), folder) as origin:
            origin.wait_for_port(http2)
            rounds = [measure(binary, folder, http1, http2) for _ in range(options.rounds)]
    titles = ["Upload from a distant client", "Download to a distant client",
              "Download from a distant upstream"]
    text = table([f"{BODY_BYTES // 10**6} MB on one stream, 50 ms each way", "MB/s"],
                 [[title, f"{median(figures):.0f}"] for title, *figures in zip(titles, *rounds)])
    publish(f"{text}\n\nMedians of {options.rounds} rounds of `tests/bench/distance.py`. "
            f"{machine()}.", "http2.md", "distance", options.write)


if __name__ == "__main__":
    run_main(main)

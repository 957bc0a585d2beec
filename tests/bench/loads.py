"""The clients: bench_load, h2load, and crowds of plain sockets. One failed request or one wrong
count of bytes is an error."""

import contextlib
import json
import re
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

from common import BenchError
from contenders import Proxy
from origin import CIPHER
from processes import DEADLINE, LOOPBACK, Process, running

H2LOAD_KEYS = 1000
RUN_SECONDS_MAX = 900
PACED_CLIENT_RATE = 100  # h2load's timer is no finer than 10 ms
SERVER_FRAME_BYTES = 102  # see load/websocket.h

BROWSER_FIELDS = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language: en-US,en;q=0.5",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Referer: https://www.example.com/catalogue/items?page=2",
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
]


@dataclass(frozen=True)
class Counts:
    requests: int
    seconds: float
    p99: int
    handshakes: int
    resumed: int
    tickets: int


@dataclass
class Clients:
    """A bench_load. Its connections stay open, and idle, between turns."""

    proxy: Proxy
    child: "subprocess.Popen[str]"

    def turn(self, command: str) -> Counts:
        assert self.child.stdin and self.child.stdout
        print(command, file=self.child.stdin, flush=True)
        line = self.child.stdout.readline()
        if not line.startswith("{"):
            raise BenchError(f"through {self.proxy.program.label}: {line}{self.child.stdout.read()}"
                             f"{self.proxy.process.log[-1000:]}")
        return Counts(**json.loads(line))

    def each(self) -> Counts:
        """One request from every client, one after the other."""
        return self.turn("each")

    def busy(self, seconds: float = 0, requests: int = 1) -> Counts:
        return self.turn(f"busy {round(seconds * 1000)} {requests}")


def pins(proxy: Proxy) -> list[str]:
    """UPSTREAM=COOKIE for each client, from a first visit. Only that visit has the key, so nothing
    but the cookie can lead back to the upstream."""
    found = []
    with proxy.connect() as connection:
        for number in range(proxy.setup.clients):
            connection.request("GET", f"/?sid=visitor{number}")
            answer = connection.getresponse()
            answer.read()
            cookies = [field.split(";")[0] for field in answer.headers.get_all("Set-Cookie", [])]
            found.append((answer.getheader("X-Upstream"), "; ".join(cookies)))
    if not all(cookie for _, cookie in found) or len({upstream for upstream, _ in found}) < 2:
        raise BenchError(f"{proxy.program.label} does not spread and pin its sessions: {found}")
    return [f"{upstream}={cookie}" for upstream, cookie in found]


def load_arguments(proxy: Proxy) -> list[object]:
    setup = proxy.setup
    protocol = "websocket" if setup.websocket else "http2" if setup.client == "http2" else "http1"
    arguments: list[object] = [
        "-p", proxy.port, "-P", protocol, "-c", setup.clients, "-m", setup.streams, "-k",
        setup.keys, *["-t"] * setup.tls, *["-n"] * setup.reconnect, *["-r"] * setup.resume]
    arguments += [f"-H{field.replace(': ', '=', 1)}" for field in BROWSER_FIELDS]
    arguments += [f"-s{pin}" for pin in (pins(proxy) if setup.pinned else [])]
    if setup.websocket:
        return [*arguments, f"/socket,{SERVER_FRAME_BYTES},0,0"]
    return [*arguments, *(f"{request.path},{request.answer_bytes},{request.upload_bytes},"
                          f"{request.chunked and request.upload_bytes > 0:d}"
                          for request in setup.requests)]


@contextlib.contextmanager
def clients_of(proxy: Proxy) -> Iterator[Clients]:
    command = [proxy.bench.build / "tests/bench/bench_load", *load_arguments(proxy)]
    with subprocess.Popen(list(map(str, command)), text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as child:
        try:
            yield Clients(proxy, child)
        finally:
            child.kill()


@contextlib.contextmanager
def h2load(proxy: Proxy, clients: int, requests: int, *arguments: object) -> Iterator[Process]:
    """Waits for its end after the block. It cannot vary a cookie, so the key is in the query."""
    [request] = proxy.setup.requests
    (proxy.site.folder / "urls").write_text("".join(
        f"{proxy.url}{request.path}?sid=7f3a9c1e5b2d8046e1c9a7{number:010}\n"
        for number in range(H2LOAD_KEYS)))
    protocol = ["--npn-list", "h2"] if proxy.setup.client == "http2" else ["--h1"]
    with running(["h2load", "--input-file", "urls", "--clients", clients, "--requests", requests,
                  "--max-concurrent-streams", proxy.setup.streams, "--tls13-ciphers", CIPHER,
                  "--groups", "X25519", "--connection-inactivity-timeout", DEADLINE, *protocol,
                  *(f"--header={field}" for field in BROWSER_FIELDS), *arguments],
                 proxy.site.folder) as process:
        yield process
        process.child.wait(RUN_SECONDS_MAX)
        if not re.search(rf" 0 failed, 0 errored, 0 timeout\n.* {requests} 2xx, .*\n"
                         rf".*\({requests * request.answer_bytes}\) data", process.log):
            raise BenchError(f"requests through {proxy.program.label} failed:\n{process.log}")


def h2load_rate(proxy: Proxy, requests: int) -> float:
    """Makes that many requests at full speed, and gives the requests a second."""
    with h2load(proxy, proxy.setup.clients, requests) as process:
        process.child.wait()
        log = process.log
    return float(re.findall(r"finished in .*?, ([\d.]+) req/s", log)[0])


@contextlib.contextmanager
def paced(proxy: Proxy, clients: int) -> Iterator[list[int]]:
    """Each client sends PACED_CLIENT_RATE requests a second. After the block, the list holds their
    latencies in microseconds, sorted.

    The clients start a millisecond apart, so that they do not all send at once, and the first
    quarter of the run is left out.
    """
    log = proxy.site.folder / "latencies"
    latencies: list[int] = []
    log.unlink(missing_ok=True)
    each = round(PACED_CLIENT_RATE * proxy.bench.seconds * 4 / 3) + 4
    with h2load(proxy, clients, clients * each, "--rps", PACED_CLIENT_RATE, "--rate", 1,
                "--rate-period", "1ms", "--log-file", log):
        yield latencies
    lines = log.read_text().splitlines()
    latencies += sorted(int(line.split()[2]) for line in lines[len(lines) // 4:])


@contextlib.contextmanager
def crowd(proxy: Proxy, count: int) -> Iterator[list[socket.socket]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(socket.create_connection((LOOPBACK, proxy.port), DEADLINE))
               for _ in range(count)]


def check_still_open(clients: list[socket.socket]) -> None:
    for client in clients:
        client.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            raise BenchError(f"a waiting client was dropped: {client.recv(200)!r}")


@contextlib.contextmanager
def dribbling(clients: list[socket.socket]) -> Iterator[None]:
    """Each client sends one more byte of its head every second."""
    stop = threading.Event()

    def dribble() -> None:
        began = time.monotonic()
        for turn in range(len(clients) * RUN_SECONDS_MAX):
            if stop.wait(began + turn / len(clients) - time.monotonic()):
                return
            clients[turn % len(clients)].send(b"x")

    for client in clients:
        client.sendall(b"GET / HTTP/1.1\r\nHost: www.example.com\r\nX-Slow: ")
    thread = threading.Thread(target=dribble)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    check_still_open(clients)

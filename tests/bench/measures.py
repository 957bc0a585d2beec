"""Each measure prepares a running proxy for one kind of load. It then gives a function that takes
one turn and returns the figures by name."""

import contextlib
import dataclasses
import functools
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import access_logs
import loads
from common import BenchError
from contenders import Proxy, proxy_for
from processes import running
from programs import PEERS, Program
from setups import Bench, Setup

Figures = dict[str, float]
Turn = Callable[[], Figures]
Measure = Callable[[Proxy], contextlib.AbstractContextManager[Turn]]

WARM_UP_SHARE = 0.1  # of a turn, before each
REQUESTS_PER_CLIENT_MIN = 4  # so that a turn with thousands of clients is not all start and end
REMEMBERED_KEYS = 1_000_000
REMEMBERED_SHARE_MIN = 0.98  # a full table makes room


def each_turn(take_turn: Callable[[Proxy], Figures]) -> Measure:
    """For a measure that needs no preparing."""
    return lambda proxy: contextlib.nullcontext(functools.partial(take_turn, proxy))


def check_handshakes(proxy: Proxy, counts: loads.Counts) -> None:
    """Each must be of the kind that the row is about, and bring one ticket."""
    handshakes = counts.requests if proxy.setup.tls and proxy.setup.reconnect else 0
    if (counts.handshakes, counts.resumed, counts.tickets) != (
            handshakes, handshakes * proxy.setup.resume, handshakes):
        raise BenchError(f"{proxy.program.label} made the wrong handshakes: {counts}")


def check_remembers(proxy: Proxy, requests: int) -> None:
    """Requests succeed without the memory or Redis too, and would then be cheaper."""
    keys = min(requests, proxy.setup.keys, REMEMBERED_KEYS)
    if (held := proxy.metric("upstream_remembered_keys")) < keys * REMEMBERED_SHARE_MIN:
        raise BenchError(f"{proxy.program.label} remembers {held:.0f} keys of {keys}")
    if proxy.setup.redis and (proxy.metric("redis_commands_total") < keys or any(
            proxy.metric(f"redis_{kind}_total") for kind in ("errors", "dropped", "timeouts"))):
        raise BenchError(f"{proxy.program.label} did not share every key through Redis")


@contextlib.contextmanager
def busy(proxy: Proxy, known_keys: bool = False) -> Iterator[Turn]:
    """A turn begins and ends with no request under way, so all its CPU is for those it counts."""
    seconds, least = proxy.bench.seconds, REQUESTS_PER_CLIENT_MIN * proxy.setup.clients

    def turn() -> Figures:
        warm_up = clients.busy(seconds * WARM_UP_SHARE)
        before = proxy.process.cpu_ns()
        counts = clients.busy(seconds, least)
        cpu_ns = proxy.process.cpu_ns() - before
        check_handshakes(proxy, counts)
        if proxy.setup.access_log:
            access_logs.check_and_empty(proxy.site.folder, warm_up.requests + counts.requests)
        return {"cpu": cpu_ns / 1000 / counts.requests, "rate": counts.requests / counts.seconds,
                "p99": counts.p99}

    with loads.clients_of(proxy) as clients:
        requests = clients.each().requests + clients.busy(seconds / 2, max(
            least, 20 * proxy.setup.upstreams, proxy.setup.keys * known_keys)).requests
        if proxy.setup.access_log:
            access_logs.check_and_empty(proxy.site.folder, requests)
        yield turn
    if proxy.setup.remember:
        check_remembers(proxy, requests)


@contextlib.contextmanager
def busy_h2load(proxy: Proxy) -> Iterator[Turn]:
    """A turn is a whole run of h2load, with as many requests as the last rate suggests."""
    least = REQUESTS_PER_CLIENT_MIN * proxy.setup.clients * proxy.setup.streams
    rate = loads.h2load_rate(proxy, least)

    def turn() -> Figures:
        nonlocal rate
        requests = max(least, round(rate * proxy.bench.seconds))
        before = proxy.process.cpu_ns()
        rate = loads.h2load_rate(proxy, requests)
        return {"cpu": (proxy.process.cpu_ns() - before) / 1000 / requests, "rate": rate}

    turn()
    yield turn


@functools.cache
def capacity(bench: Bench) -> float:
    """Requests a second with h2load through the faster peer, or without peers the first ringlb."""
    def rate(program: Program) -> float:
        with proxy_for(bench, program, Setup(key="query")) as proxy, busy_h2load(proxy) as turn:
            return turn()["rate"]

    peers = [program for program in bench.programs if program.kind in PEERS]
    return max(map(rate, peers or bench.programs[:1]))


def latency(proxy: Proxy, clients: int) -> Figures:
    with loads.paced(proxy, clients) as latencies:
        pass
    return {"p50": latencies[len(latencies) // 2], "p99": latencies[len(latencies) * 99 // 100]}


@each_turn
def paced(proxy: Proxy) -> Figures:
    return latency(proxy, max(1, round(capacity(proxy.bench) / 2 / loads.PACED_CLIENT_RATE)))


@each_turn
def beside_dribblers(proxy: Proxy) -> Figures:
    with loads.crowd(proxy, proxy.setup.clients) as clients, loads.dribbling(clients):
        return latency(proxy, clients=10)


@each_turn
def idle(proxy: Proxy) -> Figures:
    """Every client makes one request and stays. A second shows that none was dropped."""
    before = proxy.process.memory_mb()
    with loads.clients_of(proxy) as clients:
        clients.each()
        time.sleep(0.2)
        after = proxy.process.memory_mb()
        clients.each()
    return {"memory": after, "each": (after - before) * 1000 / proxy.setup.clients}


@each_turn
def worker_share(proxy: Proxy) -> Figures:
    """Counts the descriptors that each event loop watches."""
    with loads.clients_of(proxy) as clients:
        clients.each()
        watched = sorted(info.read_text().count("tfd:") for info in
                         Path(f"/proc/{proxy.process.child.pid}/fdinfo").iterdir())
    return {"share": 100 * watched[-1] / sum(watched[-proxy.setup.workers:])}


@each_turn
def system_calls(proxy: Proxy) -> Figures:
    """Counted by strace, once the load has all the connections that it needs."""
    with loads.clients_of(proxy) as clients:
        clients.busy(requests=200 * proxy.setup.clients)
        with running(["strace", "--follow-forks", "--summary-only", "--summary-columns",
                      "name,calls,errors", "--attach", proxy.process.child.pid],
                     proxy.site.folder) as strace:
            strace.wait_for_log("attached")
            requests = clients.busy(4 * proxy.bench.seconds).requests
            strace.interrupt()
            rows = re.findall(r"^(\w+) +(\d+) *(\d*)$", strace.log, re.MULTILINE)
    calls = {name: int(count) for name, count, _ in rows}
    failed = next(int(errors or 0) for name, _, errors in rows if name == "total")
    return {"calls": (calls["total"] - calls.get("epoll_wait", 0)) / requests,
            "waste": (failed + calls.get("epoll_ctl", 0)) / requests * 1000,
            "locks": calls.get("futex", 0) / requests * 1000}


@each_turn
def remembered_memory(proxy: Proxy) -> Figures:
    """Against a ringlb that remembers nothing, under a shorter stretch of the same load."""
    def memory_after(requests: int, proxy: Proxy) -> float:
        with loads.clients_of(proxy) as clients:
            clients.busy(requests=requests)
            return proxy.process.memory_mb()

    forgetful = dataclasses.replace(proxy.setup, remember=False)
    with proxy_for(proxy.bench, proxy.program, forgetful) as plain:
        without = memory_after(REMEMBERED_KEYS // 10, plain)
    growth = memory_after(REMEMBERED_KEYS, proxy) - without
    check_remembers(proxy, REMEMBERED_KEYS)
    return {"growth": growth}

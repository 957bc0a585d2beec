"""The rows of the benchmark: what is measured under which load, and the target for each."""

from dataclasses import dataclass, replace
from functools import partial

import grid
import measures
import site_rules
from setups import MIB, Request, Setup, download

CPU_TARGET = 0.90


@dataclass(frozen=True)
class Row:
    title: str
    figure: str = "cpu"
    target: float | None = None  # the most that the ratio may be, or the figure if it stands alone


@dataclass(frozen=True)
class Workload:
    setup: Setup
    rows: list[Row]
    measure: measures.Measure = measures.busy
    without: Setup | None = None  # what ringlb is compared with, in place of the peers
    rounds_factor: int = 1
    once: bool = False  # it needs a fresh process, and does not depend on the machine's speed


@dataclass(frozen=True)
class Table:
    heading: str
    workloads: dict[str, Workload]
    has_peers: bool = True


def cpu(title: str, setup: Setup, target: float = CPU_TARGET) -> Workload:
    return Workload(setup, [Row(title, "cpu", target)])


def with_h2load(title: str, setup: Setup, target: float) -> Workload:
    return Workload(replace(setup, key="query"), [Row(f"{title} (h2load)", "cpu", target)],
                    measures.busy_h2load)


def idle(title: str, setup: Setup) -> Workload:
    return Workload(replace(setup, clients_idle=True),
                    [Row(f"{setup.clients:,} idle {title}: resident MB", "memory", 1.0),
                     Row("The same: kB for each", "each")], measures.idle, once=True)


# Twenty answers and 774 kB: five of 1 kB, three of 3, four of 10, four of 30, three of 100 and one
# of 300. Five are chunked, as a page and the answers of its API are.
PAGE = tuple(download(abs(kilobytes) * 1000, chunked=kilobytes < 0) for kilobytes in [
    -30, 10, 100, 3, 30, 1, 300, -1, 10, 30, -3, 100, 1, 10, -10, 30, 1, 100, 3, -1])

HTTP2 = Setup("http2", clients=8, streams=8)
HANDSHAKES = Setup("https", clients=16, reconnect=True)

TRAFFIC = {
    "page": Workload(replace(HTTP2, requests=PAGE, pinned=True, key="query"), [
        Row("**A page load's mix of sizes, HTTP/2 over TLS, pinned sessions**", "cpu", 0.80)],
        rounds_factor=3),
    "h2load-1m": with_h2load("1 MiB answers, HTTP/2 over TLS, 4 connections of 8 streams",
                             replace(HTTP2, clients=4, requests=(download(MIB),)), 0.90),
    "h2load-100k": with_h2load("100 kB answers, HTTP/2 over TLS, 8 of 8",
                               replace(HTTP2, requests=(download(100_000),)), 0.90),
    "h2load-30k": with_h2load("30 kB answers, HTTP/1.1, 64 connections",
                              Setup(requests=(download(30_000),)), 0.88),
    "h2load-1k": with_h2load("1 KiB answers, HTTP/1.1, 64 connections", Setup(), 0.82),
    "small": Workload(Setup(), [Row("1 KiB answers, 64 connections, a cookie as the key", "cpu",
                                    CPU_TARGET),
                                Row("The same: requests per second", "rate"),
                                Row("The same: p99 µs, at full speed", "p99")]),
    "512": cpu("512 connections", Setup(clients=512)),
    "5000": cpu("5,000 connections", Setup(clients=5000)),
    "1000-upstreams": cpu("1,000 upstreams", Setup(upstreams=1000)),
    "https": cpu("HTTPS", Setup("https")),
    "http2": cpu("HTTP/2 over TLS, 8 connections of 8 streams", HTTP2),
    "routes": cpu("Ten routes, header edits and a joined key",
                  Setup(site_rules=True, requests=(Request(site_rules.PATH),))),
    "log": cpu("The access log on", Setup(access_log=True)),
    "connect": cpu("A new connection for each request", Setup(reconnect=True)),
    "handshake": cpu("The same with a full TLS handshake", HANDSHAKES, 1.0),
    "resume": cpu("The same with a resumed one", replace(HANDSHAKES, resume=True), 1.0),
    "websocket": cpu("A WebSocket message of 100 bytes and its answer, over TLS",
                     Setup("https", websocket=True)),
}

GRID = {name: cpu(title, setup) for name, title, setup in grid.cells()}

LATENCY_AND_MEMORY = {
    "latency": Workload(Setup(clients=512, key="query"), [
        Row("At half of the peers' capacity: p99 µs", "p99", 1.0),
        Row("The same: median µs", "p50")], measures.paced),
    "idle": idle("clients", Setup(clients=8000)),
    "idle-https": idle("HTTPS clients", Setup("https", clients=2000)),
    "idle-http2": idle("HTTP/2 clients with TLS", Setup("http2", clients=2000)),
    "idle-websocket": idle("WebSockets with TLS", Setup("https", websocket=True, clients=2000)),
}

KNOWN_KEYS = Setup(remember=True, keys=20_000)
NEW_KEYS = Setup(remember=True, keys=10 ** 9)

AGAINST_ITSELF = {
    "upstreams": Workload(Setup(upstreams=1000), [
        Row("1,000 upstreams in place of 10: CPU µs per request", "cpu", 1.10)],
        without=Setup(), rounds_factor=2),
    "names": Workload(Setup(upstreams=1000, addresses_max=10), [
        Row("1,000 upstreams that share the 10 addresses: CPU µs per request", "cpu", 1.10)],
        without=Setup()),
    "remember": Workload(Setup(remember=True), [
        Row("`remember`: CPU µs per request", "cpu", 1.05)], without=Setup()),
    "redis-hit": Workload(replace(KNOWN_KEYS, redis=True), [
        Row("Redis, against `remember` alone, a known key: CPU µs per request", "cpu", 1.03)],
        partial(measures.busy, known_keys=True), without=KNOWN_KEYS),
    "redis-miss": Workload(replace(NEW_KEYS, redis=True), [
        Row("The same, a new key each time: CPU µs per request"),
        Row("The same: requests per second", "rate")], without=NEW_KEYS),
    "dribble": Workload(Setup(clients=5000, key="query"), [
        Row("5,000 clients that dribble their heads: others' median µs", "p50"),
        Row("The same: p99 µs", "p99")],
        measures.beside_dribblers, without=Setup(clients=0, key="query")),
}

ALONE = {
    "remembered": Workload(NEW_KEYS, [Row("A million remembered keys: MB", "growth", 48)],
                           measures.remembered_memory, once=True),
    "workers": Workload(Setup(clients=2000, workers=2, keys=1), [
        Row("Two workers, 2,000 connections: % on the busier", "share", 55)],
        measures.worker_share, once=True),
    "calls": Workload(Setup(workers=2), [
        Row("Two workers: system calls per request, beside `epoll_wait`", "calls"),
        Row("The same: `epoll_ctl` and failed calls per 1,000 requests", "waste"),
        Row("The same: waits for a lock per 1,000 requests", "locks")],
        measures.system_calls, once=True),
}

TABLES = [Table("CPU µs per request", TRAFFIC),
          Table("Client to upstream: CPU µs per request", GRID),
          Table("Latency and memory", LATENCY_AND_MEMORY),
          Table("ringlb against itself", AGAINST_ITSELF, has_peers=False),
          Table("ringlb alone", ALONE, has_peers=False)]

TABLE_OF = {name: table for table in TABLES for name in table.workloads}
PUBLISHED = [name for name in TABLE_OF if name not in GRID or name in grid.PUBLISHED]

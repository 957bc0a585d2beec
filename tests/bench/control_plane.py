"""What many pools, many checks and a storm of changes cost the control plane, for scale.py."""

import contextlib
import http.client
import json
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from common import BenchError
from origin import nginx_arguments
from processes import DEADLINE, LOOPBACK, Process, fetch, free_ports, running
from setups import Bench

CHANGES = 21
REQUESTS_PER_POOL = 20
CHECK_INTERVAL = 2
DEPLOYERS = 8

SERVER = """
server {{
    listen {host}:{plain} backlog=4096;
    listen {host}:{secure} ssl backlog=4096;
    ssl_certificate {folder}/site.crt;
    ssl_certificate_key {folder}/site.key;
    ssl_protocols TLSv1.3;
    location / {{ return 200 "ok"; }}
    location = /status {{ stub_status; }}
}}
"""


def connection_to(port: int) -> "contextlib.closing[http.client.HTTPConnection]":
    return contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, timeout=DEADLINE))


@dataclass
class Origin:
    addresses: list[str]
    status: http.client.HTTPConnection

    def requests(self) -> int:
        return int(fetch(self.status, "/status").splitlines()[2].split()[2])


@dataclass(frozen=True)
class Balancer:
    process: Process
    port: int
    admin_port: int

    def check_none_down(self) -> None:
        if down := [line for line in self.process.log.splitlines() if " is down" in line]:
            raise BenchError(f"{len(down)} healthy upstreams were marked down: {down[0]}")


@contextlib.contextmanager
def server_for(bench: Bench) -> Iterator[Origin]:
    """One nginx that stands for every upstream. Its addresses are a plain one and one with TLS."""
    plain, secure = free_ports(2)
    server = SERVER.format(host=LOOPBACK, plain=plain, secure=secure, folder=bench.folder)
    command = ["nginx", *nginx_arguments(bench.folder, "shared", 19000, server)]
    with running(command, bench.folder) as process, connection_to(plain) as status:
        process.wait_for_port(plain)
        yield Origin([f"{LOOPBACK}:{plain}", f"https://{LOOPBACK}:{secure}"], status)


@contextlib.contextmanager
def etcd_for(bench: Bench) -> Iterator[str]:
    port, peer_port = free_ports(2)
    url, peer = f"http://{LOOPBACK}:{port}", f"http://{LOOPBACK}:{peer_port}"
    with tempfile.TemporaryDirectory(dir=bench.folder) as data, running(
            ["etcd", "--name", "only", "--data-dir", data, "--listen-client-urls", url,
             "--advertise-client-urls", url, "--listen-peer-urls", peer,
             "--initial-advertise-peer-urls", peer, "--initial-cluster", f"only={peer}"],
            bench.folder) as process:
        process.wait_for_port(port)
        with connection_to(port) as client:
            fetch(client, "/v3/kv/range", "POST", '{"key": "eA=="}')  # waits for a leader
        yield url


@contextlib.contextmanager
def balancer_for(bench: Bench, config: dict[str, object]) -> Iterator[Balancer]:
    """Runs on every core, with a fresh state file."""
    port, admin_port = free_ports(2)
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        Path(folder, "ringlb.json").write_text(json.dumps({
            "listeners": [f"{LOOPBACK}:{port}"], "admin": f"{LOOPBACK}:{admin_port}",
            "workers": 2, "state_file": "state.json", **config}))
        with running([bench.ringlb, "--config", "ringlb.json"], Path(folder),
                     set(bench.cores)) as process:
            process.wait_for_log("info: ready")
            yield Balancer(process, port, admin_port)
            process.check_running()


def upstreams(count: int, address: str) -> list[str]:
    return [f"s{number}={address}" for number in range(count)]


def small_pools(count: int, address: str) -> dict[str, object]:
    """Each has a route and three upstreams, on a ring too small to matter."""
    pool = {"key": ["query:sid"], "vnodes": 16, "upstreams": upstreams(3, address)}
    return {"pools": {f"p{number}": pool for number in range(count)},
            "routes": [{"host": f"p{number}.test", "pool": f"p{number}"}
                       for number in range(count)]}


def add_cpu_ms(bench: Bench, origin: Origin, pools: int, with_etcd: bool) -> float:
    with contextlib.ExitStack() as stack:
        config = small_pools(pools, origin.addresses[0])
        if with_etcd:
            config["etcd"] = {"endpoints": [stack.enter_context(etcd_for(bench))]}
        balancer = stack.enter_context(balancer_for(bench, config))
        admin = stack.enter_context(connection_to(balancer.admin_port))
        costs = []
        for number in range(CHANGES):
            began = balancer.process.cpu_ns()
            fetch(admin, f"/v1/pools/p{number % pools}/upstreams", "POST",
                  json.dumps({"name": f"new{number}", "address": origin.addresses[0]}))
            time.sleep(0.05)  # for what follows the reply, such as etcd's news of the change
            costs.append((balancer.process.cpu_ns() - began) / 1e6)
    return median(costs)


def visit_pools(balancer: Balancer, pools: int) -> None:
    """Each request has a key of its own, and each pool's come on two connections."""
    for half in range(2):
        with connection_to(balancer.port) as client:
            for number in range(half, pools * REQUESTS_PER_POOL, 2):
                fetch(client, f"http://p{number // REQUESTS_PER_POOL}.test/?sid=user-{number}")


def memory_per_pool_kb(bench: Bench, origin: Origin, pools: int, workers: int) -> list[float]:
    """Before any request, and after a few for each pool."""
    def resident_mb(count: int) -> list[float]:
        config = small_pools(count, origin.addresses[0]) | {
            "workers": workers, "limits": {"idle_upstream_connections": 0}}
        with balancer_for(bench, config) as balancer:
            unused = balancer.process.memory_mb()
            visit_pools(balancer, count)
            return [unused, balancer.process.memory_mb()]

    return [(many - one) * 1000 / (pools - 1)
            for many, one in zip(resident_mb(pools), resident_mb(1))]


def check_costs(bench: Bench, origin: Origin, count: int, with_tls: bool) -> list[float]:
    """The share of a core in percent, and the CPU for one check in microseconds."""
    pool = {"vnodes": 16, "upstreams": upstreams(count, origin.addresses[with_tls]),
            "tls": {"ca_file": str(bench.folder / "site.crt")},
            "health": {"interval": f"{CHECK_INTERVAL}s"}}
    with balancer_for(bench, {"pools": {"default": pool}}) as balancer:
        time.sleep(2 * CHECK_INTERVAL)  # until each has begun its regular checks
        checks, cpu_ns, began = origin.requests(), balancer.process.cpu_ns(), time.monotonic()
        time.sleep(2 * CHECK_INTERVAL)
        checks, cpu_ns = origin.requests() - checks - 1, balancer.process.cpu_ns() - cpu_ns
        seconds = time.monotonic() - began
        balancer.check_none_down()
    if checks < count:
        raise BenchError(f"only {checks} checks of {count} upstreams came in two intervals")
    return [cpu_ns / seconds / 1e7, cpu_ns / checks / 1000]


def deploy(balancer: Balancer, numbers: range, address: str, until: float) -> int:
    """Replaces upstreams as fast as it may, and says how many changes that took."""
    with connection_to(balancer.admin_port) as admin:
        for done, number in enumerate(numbers):
            if time.monotonic() > until:
                return 2 * done
            fetch(admin, f"/v1/pools/default/upstreams/s{number}", "DELETE")
            fetch(admin, "/v1/pools/default/upstreams", "POST",
                  json.dumps({"name": f"new{number}", "address": address}))
    return 2 * len(numbers)


def watch(balancer: Balancer, paths: list[str], until: float, pause: float) -> float:
    """The slowest answer in milliseconds, each on a new connection."""
    slowest = 0.0
    while time.monotonic() < until:
        for path in paths:
            began = time.monotonic()
            with connection_to(balancer.admin_port) as admin:
                fetch(admin, path)
            slowest = max(slowest, time.monotonic() - began)
        time.sleep(pause)
    return slowest * 1000


def storm(bench: Bench, origin: Origin, size: int, seconds: float) -> list[float]:
    """Changes a second, and the slowest /healthz, while a dashboard and a scraper look on and
    another pool is checked."""
    address = origin.addresses[0]
    pools = {"default": {"upstreams": upstreams(size, address)},
             "other": {"upstreams": upstreams(5, address), "health": {"fall": 1}}}
    with balancer_for(bench, {"pools": pools}) as balancer, \
            ThreadPoolExecutor(DEPLOYERS + 1) as threads:
        began = time.monotonic()
        until = began + seconds
        changes = [threads.submit(deploy, balancer, range(first, size, DEPLOYERS), address, until)
                   for first in range(DEPLOYERS)]
        onlooker = threads.submit(watch, balancer, ["/metrics", "/v1/pools/default/balance"],
                                  until, 1)
        slowest_ms = watch(balancer, ["/healthz"], until, 0.02)
        rate = sum(each.result() for each in changes) / (time.monotonic() - began)
        onlooker.result()
        balancer.check_none_down()
    return [rate, slowest_ms]

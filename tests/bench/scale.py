#!/usr/bin/python3
"""Measures how the control plane scales, through the admin API.

ring:    changing a ring of 10, 100 and 1,000 upstreams, on defaults, while requests flow
pools:   the CPU of one change among 100, 1,000 and 10,000 small pools
memory:  what each of 1,000 small pools takes, by the number of workers
checks:  the CPU of 250 and of 1,000 HTTP and HTTPS health checks
storm:   the slowest /healthz during back-to-back changes to 4,000 upstreams
"""

import argparse
import contextlib
import http.client
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

import control_plane
import loads
from common import machine, parser_for, positive, publish, run_main, table
from contenders import bench_for, proxy_for
from control_plane import Origin
from processes import DEADLINE, LOOPBACK, fetch
from setups import Bench, Setup

POOL = "/v1/pools/default"
RING_ROWS = {
    "Add one upstream, with its exact `moved` (ms)": "{:.0f}",
    "Remove it (ms)": "{:.0f}",
    "Slowest request meanwhile (ms)": "{:.1f}",
    "Resident memory, whole process (MB)": "{:.0f}",
    "Its peak, with the old ring and the new (MB)": "{:.0f}",
    "First `GET /balance` after a change (ms)": "{:.0f}",
    "`POST /rebalance` (ms)": "{:.0f}",
    "Peak/mean before it": "{:.3f}",
    "Peak/mean after it": "{:.3f}",
    "Keys that it moves (%)": "{:.1f}",
}


def timed(admin: http.client.HTTPConnection, method: str, path: str,
          body: object = None) -> tuple[float, str]:
    began = time.monotonic()
    text = fetch(admin, f"{POOL}/{path}", method, None if body is None else json.dumps(body))
    return (time.monotonic() - began) * 1000, text


def measure_ring(bench: Bench, _origin: Origin, size: int) -> list[float]:
    setup = Setup(upstreams=size, key="query")
    with proxy_for(bench, bench.programs[0], setup) as proxy, contextlib.closing(
            http.client.HTTPConnection(LOOPBACK, proxy.admin_port, timeout=DEADLINE)) as admin:
        proxy.process.share_cores(set(bench.cores))
        with loads.paced(proxy, clients=10) as latencies:
            time.sleep(bench.seconds / 2)
            add_ms, _ = timed(admin, "POST", "upstreams",
                              {"name": "new", "address": proxy.site.upstreams[0]})
            time.sleep(bench.seconds / 10)
            remove_ms, _ = timed(admin, "DELETE", "upstreams/new")
        memory = [proxy.process.memory_mb(field) for field in ("VmRSS", "VmHWM")]
        balance_ms, _ = timed(admin, "GET", "balance")
        rebalance_ms, text = timed(admin, "POST", "rebalance")
    reply = json.loads(text)
    return [add_ms, remove_ms, latencies[-1] / 1000, *memory, balance_ms, rebalance_ms,
            reply["peak_to_mean_before"], reply["peak_to_mean"], reply["moved"]["share"] * 100]


def measure_pools(bench: Bench, origin: Origin, size: int) -> list[float]:
    return [control_plane.add_cpu_ms(bench, origin, size, etcd) for etcd in (False, True)]


def measure_memory(bench: Bench, origin: Origin, workers: int) -> list[float]:
    return control_plane.memory_per_pool_kb(bench, origin, 1000, workers)


def measure_checks(bench: Bench, origin: Origin, size: int) -> list[float]:
    return [figure for tls in (False, True)
            for figure in control_plane.check_costs(bench, origin, size, tls)]


def measure_storm(bench: Bench, origin: Origin, size: int) -> list[float]:
    return control_plane.storm(bench, origin, size, seconds=10 * bench.seconds)


@dataclass(frozen=True)
class Part:
    """One table, with a column for each size. `measure` gives a figure for each row."""

    heading: str
    sizes: Sequence[int]
    measure: Callable[[Bench, Origin, int], list[float]]
    rows: dict[str, str]
    page: str = "performance.md"
    section: str | None = None  # by default its own name


PARTS = {
    "ring": Part("Upstreams", [10, 100, 1000], measure_ring, RING_ROWS, "algorithms.md", "scale"),
    "pools": Part("Pools", [100, 1000, 10000], measure_pools, {
        "CPU to add an upstream, with the state file (ms)": "{:.1f}",
        "The same with etcd too (ms)": "{:.1f}"}),
    "memory": Part("Workers", [2, 16, 64], measure_memory, {
        "Memory for each unused pool (kB)": "{:.1f}",
        f"After {control_plane.REQUESTS_PER_POOL} requests to each (kB)": "{:.1f}"}),
    "checks": Part("Upstreams checked", [250, 1000], measure_checks, {
        "HTTP: share of a core (%)": "{:.1f}",
        "HTTP: CPU for each check (µs)": "{:.0f}",
        "HTTPS: share of a core (%)": "{:.1f}",
        "HTTPS: CPU for each check (µs)": "{:.0f}"}),
    "storm": Part("Upstreams", [4000], measure_storm, {
        "Changes a second": "{:.1f}",
        "Slowest `/healthz` meanwhile (ms)": "{:.0f}"}),
}


def run_part(bench: Bench, origin: Origin, name: str, options: argparse.Namespace) -> None:
    part = PARTS[name]
    sizes = options.sizes or part.sizes
    columns = [[median(figures) for figures in
                zip(*(part.measure(bench, origin, size) for _ in range(options.rounds)))]
               for size in sizes]
    rows = [[title, *map(form.format, figures)]
            for (title, form), *figures in zip(part.rows.items(), *columns)]
    text = table([part.heading, *(f"{size:,}" for size in sizes)], rows)
    publish(f"{text}\n\nMedians of {options.rounds} rounds. {machine()}.", part.page,
            part.section or name, options.write)


def main() -> None:
    parser = parser_for(__doc__, rounds=5)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART",
                        help="the parts to measure (all)")
    parser.add_argument("--sizes", nargs="+", type=positive, metavar="N",
                        help="the columns, instead of each part's own")
    options = parser.parse_args()
    with bench_for(options.build, seconds=1.5) as bench, control_plane.server_for(bench) as origin:
        for name in options.only:
            run_part(bench, origin, name, options)


if __name__ == "__main__":
    run_main(main)

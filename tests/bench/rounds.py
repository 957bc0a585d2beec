"""Runs one workload: its contenders are started once, side by side, and take short turns in
rotating order. So the figures of one round were all taken at nearly the same speed of the machine.
"""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from configs import can_run
from contenders import Proxy, proxy_for
from measures import Figures
from processes import running
from programs import Program
from setups import Bench, Setup
from workloads import TABLE_OF


@dataclass
class Entrant:
    program: Program
    setup: Setup
    rounds: list[Figures] = field(default_factory=list)  # stays empty if it cannot do the job


def entrants_of(bench: Bench, name: str) -> list[Entrant]:
    table = TABLE_OF[name]
    workload = table.workloads[name]
    return [Entrant(program, setup) for program in bench.programs
            if table.has_peers or program.kind == "ringlb"
            for setup in (workload.setup, workload.without) if setup]


@contextlib.contextmanager
def profiled(proxy: Proxy, path: Path) -> Iterator[None]:
    with running(["perf", "record", "-g", "--output", path, "--pid", proxy.process.child.pid],
                 proxy.site.folder) as perf:
        yield
        perf.check_running()
        perf.interrupt()
    print(f"perf report --no-children -g none --input {path}", file=sys.stderr)


def run(bench: Bench, name: str, rounds: int, profile: Path | None = None) -> list[Entrant]:
    """With `profile`, perf records the first entrant's turns there."""
    workload = TABLE_OF[name].workloads[name]
    entrants = entrants_of(bench, name)
    able = [entrant for entrant in entrants if can_run(entrant.program, entrant.setup)]
    with contextlib.ExitStack() as stack:
        proxies = [stack.enter_context(proxy_for(bench, entrant.program, entrant.setup))
                   for entrant in able]
        order = [(entrant, stack.enter_context(workload.measure(proxy)))
                 for entrant, proxy in zip(able, proxies)]
        if profile and proxies:
            stack.enter_context(profiled(proxies[0], profile))
        for _ in range(1 if workload.once else rounds * workload.rounds_factor):
            for entrant, turn in order:
                entrant.rounds.append(turn())
            order = order[1:] + order[:1]
            figure = workload.rows[0].figure
            print(f"{name} {figure}:", *(f"{entrant.program.label} {entrant.rounds[-1][figure]:.1f}"
                                         for entrant in able), sep="  ", file=sys.stderr)
    return entrants

"""Runs one workload: its contenders are started once, side by side, and take short turns in
rotating order. So the figures of one round were all taken at nearly the same speed of the machine.
"""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from configs import can_run, tunings_for
from contenders import Proxy, proxy_for
from measures import Figures
from processes import running
from programs import Program
from setups import Bench, Setup
from workloads import TABLE_OF, Workload

TRIAL_ROUNDS = 5
TRIAL_TURN_SHARE = 0.3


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
    with running(["perf", "record", "-g", "--delay", 1, "--output", path, "--pid",
                  proxy.process.child.pid], proxy.site.folder) as perf:
        perf.wait_for_log("Events enabled")  # which it says only after a delay
        yield
        perf.check_running()
        perf.interrupt()
    print(f"perf report --no-children -g none --input {path}", file=sys.stderr)


def take_turns(bench: Bench, workload: Workload, entrants: list[Entrant], rounds: int,
               profile: Path | None = None) -> Iterator[None]:
    """Yields after each round. With `profile`, perf records the first entrant's turns there."""
    with contextlib.ExitStack() as stack:
        proxies = [stack.enter_context(proxy_for(bench, entrant.program, entrant.setup))
                   for entrant in entrants]
        order = [(entrant, stack.enter_context(workload.measure(proxy)))
                 for entrant, proxy in zip(entrants, proxies)]
        if profile and proxies:
            stack.enter_context(profiled(proxies[0], profile))
        for _ in range(rounds):
            for entrant, turn in order:
                entrant.rounds.append(turn())
            order = order[1:] + order[:1]
            yield


def best_tuned(bench: Bench, workload: Workload, program: Program) -> Program:
    """A short trial chooses. Its figures are not used again."""
    entrants = [Entrant(replace(program, tuning=tuning), workload.setup)
                for tuning in tunings_for(program, workload.setup)]
    if len(entrants) == 1:
        return entrants[0].program
    trial = replace(bench, seconds=bench.seconds * TRIAL_TURN_SHARE)
    list(take_turns(trial, workload, entrants, TRIAL_ROUNDS))
    best = min(entrants, key=lambda entrant: median(
        own["cpu"] / first["cpu"] for own, first in zip(entrant.rounds, entrants[0].rounds)))
    print(f"{program.label} runs with the tuning {best.program.tuning}", file=sys.stderr)
    return best.program


def run(bench: Bench, name: str, rounds: int, profile: Path | None = None) -> list[Entrant]:
    workload = TABLE_OF[name].workloads[name]
    entrants = entrants_of(bench, name)
    able = [entrant for entrant in entrants if can_run(entrant.program, entrant.setup)]
    for entrant in able:
        entrant.program = best_tuned(bench, workload, entrant.program)
    figure = workload.rows[0].figure
    for _ in take_turns(bench, workload, able,
                        1 if workload.once else rounds * workload.rounds_factor, profile):
        print(f"{name} {figure}:", *(f"{entrant.program.label} {entrant.rounds[-1][figure]:.1f}"
                                     for entrant in able), sep="  ", file=sys.stderr)
    return entrants

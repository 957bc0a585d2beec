#!/usr/bin/python3
"""Measures ringlb against HAProxy and nginx, and prints the results as Markdown.

The proxies share one core, and the clients and upstreams the others. A workload's contenders run
side by side and take short turns. A ratio is the median of the rounds' own, with its quartiles.
One failed request or wrong count of bytes fails the workload.

  compare.py page 'h2load-*' 'http2-http1-up-*'            some workloads
  compare.py page --ringlb old=/tmp/old --ringlb new=build/ringlb --no-peers
  compare.py page --perf nginx                             a profile, in perf.data

To measure against Debian 13's peers, make a root folder with them, and with ringlb's build
dependencies. A ringlb that is built there uses the same OpenSSL:

  mmdebstrap --include=haproxy,nginx-light trixie ROOT
  compare.py --peers-root ROOT --ringlb ROOT/src/build/ringlb
"""

import argparse
import fnmatch
import subprocess
import sys
import textwrap
import time
from dataclasses import replace
from pathlib import Path

import grid
import programs
import report
import rounds
from common import BenchError, build, machine, parser_for, run_main, write_section
from configs import TUNINGS
from contenders import bench_for
from programs import PEERS, Program
from workloads import GRID, PUBLISHED, TABLE_OF


def make_parser() -> argparse.ArgumentParser:
    parser = parser_for(__doc__, rounds=9, rounds_help="turns of each contender in a workload")
    parser.epilog = "\n\n".join([
        textwrap.fill(f"Workloads: {', '.join(name for name in TABLE_OF if name not in GRID)}.",
                      break_on_hyphens=False),
        f"The grid's are CLIENT-UPSTREAM-WAY-SIZE-FRAMING, and {len(grid.PUBLISHED)} of them run "
        f"by default:\n{grid.NAME}"])
    add = parser.add_argument
    add("workloads", nargs="*", help="names, or patterns with * (the published ones)")
    add("--seconds", type=float, default=0.5, help="of each turn (%(default)s)")
    add("--ringlb", action="append", default=[], metavar="[LABEL=]PATH",
        help="a binary in place of --build's. Several are compared with the first. One within "
             "--peers-root runs with that root's libraries")
    add("--peers-root", type=lambda text: Path(text).resolve(), metavar="ROOT",
        help="take the peers from this folder, with its loader and libraries")
    add("--peers", type=lambda text: text.split(","), default=list(PEERS), metavar="LIST",
        help=f"any of {','.join(PEERS)} (both)")
    add("--no-peers", action="store_const", const=[], dest="peers", help="only ringlb")
    add("--all-tunings", action="store_true",
        help="run each peer with every size of buffers, not only the one chosen for the workload")
    add("--perf", metavar="CONTENDER",
        help="run only this one (a peer, ringlb or a label) in one workload, under perf record")
    add("--perf-output", type=Path, default=Path("perf.data"), metavar="FILE", help="(%(default)s)")
    return parser


def read_options() -> argparse.Namespace:
    parser = make_parser()
    options = parser.parse_intermixed_args()
    if options.write and (options.workloads or {*options.peers} != {*PEERS} or options.perf
                          or len(options.ringlb) > 1 or options.all_tunings):
        parser.error("--write needs the published workloads, one ringlb and both peers")
    matches = {pattern: fnmatch.filter(TABLE_OF, pattern) for pattern in options.workloads}
    for unknown in [pattern for pattern in matches if not matches[pattern]] + [
            kind for kind in options.peers if kind not in PEERS]:
        parser.error(f"no such workload or peer: {unknown}")
    options.workloads = [*dict.fromkeys(sum(matches.values(), []))] or PUBLISHED
    if not 0 < options.seconds <= 5:
        parser.error("--seconds must be above 0 and at most 5")
    if options.perf and len(options.workloads) != 1:
        parser.error("--perf needs one workload")
    return options


def programs_for(options: argparse.Namespace) -> list[Program]:
    chosen = []
    for number, text in enumerate(options.ringlb or [f"={build(options.build, 'ringlb')}"], 1):
        label, _, path = text.partition("=") if "=" in text else ("", "", text)
        label = label or (f"ringlb-{number}" if len(options.ringlb) > 1 else "ringlb")
        chosen.append(programs.ringlb(label, Path(path), options.peers_root))
    for peer in (programs.peer(kind, options.peers_root) for kind in options.peers):
        chosen += [replace(peer, label=f"{peer.label} {tuning}", tuning=tuning)
                   for tuning in TUNINGS[peer.kind]] if options.all_tunings else [peer]
    labels = [program.label.lower() for program in chosen]
    if len({*labels}) < len(labels):
        raise BenchError(f"two contenders have the same label: {', '.join(labels)}")
    if options.perf and options.perf.lower() not in labels:
        raise BenchError(f"--perf needs one of: {', '.join(labels)}")
    return [chosen[labels.index(options.perf.lower())]] if options.perf else chosen


def main() -> None:
    options = read_options()
    contenders = programs_for(options)
    for tool in "bench_load", "bench_echo":
        build(options.build, f"tests/bench/{tool}")
    method = (f"Medians of {options.rounds} or more rounds of {options.seconds:g} s, with the "
              "quartiles of each ratio; figures without them are taken once. "
              f"{', '.join(program.describe() for program in contenders)}. {machine()}.")
    profile = options.perf_output.resolve() if options.perf else None
    results, began = {}, time.monotonic()
    with bench_for(options.build, options.seconds, contenders) as bench:
        for name in options.workloads:
            try:
                results[name] = rounds.run(bench, name, options.rounds, profile)
            except (BenchError, OSError, subprocess.SubprocessError) as error:
                print(f"{name}: {error}", file=sys.stderr)
    print(f"took {time.monotonic() - began:.0f} s", file=sys.stderr)
    print(*report.tables(results, targets=True), method, sep="\n\n")
    if failed := [name for name in options.workloads if name not in results]:
        raise BenchError(f"failed: {', '.join(failed)}")
    if options.write:
        write_section("\n\n".join([*report.tables(results, targets=False), method]),
                      "performance.md", "compare")


if __name__ == "__main__":
    run_main(main)

"""Turns the rounds into tables. A ratio is the median of the rounds' own ratios."""

from collections.abc import Iterator, Sequence
from statistics import median, quantiles

from common import table
from programs import PEERS
from rounds import Entrant
from workloads import TABLES, Row, Table

Cells = dict[str, str]  # by the heads of their columns


def values(entrant: Entrant, row: Row) -> list[float]:
    return [figures[row.figure] for figures in entrant.rounds]


def number(taken: Sequence[float]) -> str:
    return f"{median(taken):,.{0 if median(taken) >= 100 else 1}f}" if taken else ""


def ratios(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    return [one / other for one, other in zip(ours, theirs) if other > 0]


def with_quartiles(taken: Sequence[float]) -> str:
    if len(taken) < 2:
        return f"{taken[0]:.2f}" if taken else ""
    low, middle, high = quantiles(taken, method="inclusive")
    return f"{middle:.2f} ({low:.2f}–{high:.2f})"


def better_peer(peers: list[list[float]], row: Row) -> list[float]:
    """The one that is better over the whole row, by paired rounds. Taking the better of each
    round would credit the peers with the noise."""
    able = [taken for taken in peers if taken]
    choose = max if row.figure == "rate" else min
    return choose(able, key=lambda taken: median(ratios(taken, able[0]) or [1]), default=[])


def verdict(row: Row, judged: Sequence[float]) -> str:
    if row.target is None or not judged:
        return ""
    return f"≤ {row.target:.2f}" + (", missed" if round(median(judged), 2) > row.target else "")


def against_peers(row: Row, entrants: list[Entrant]) -> Cells:
    """Several ringlbs are also compared with the first, and the target is for the last."""
    cells = {entrant.program.label: number(values(entrant, row)) for entrant in entrants}
    ours = {entrant.program.label: values(entrant, row) for entrant in entrants
            if entrant.program.kind not in PEERS}
    peers = [values(entrant, row) for entrant in entrants if entrant.program.kind in PEERS]
    for label, taken in ours.items() if peers else ():
        judged = ratios(taken, better_peer(peers, row))
        head = "Ratio to the better" if len(ours) == 1 else f"{label} to the better"
        cells |= {head: with_quartiles(judged), "Target": verdict(row, judged)}
    for label in list(ours)[1:]:
        first = next(iter(ours))
        cells[f"{label} to {first}"] = with_quartiles(ratios(ours[label], ours[first]))
    return cells


def against_itself(row: Row, entrants: list[Entrant]) -> Cells:
    ours, *others = (values(entrant, row) for entrant in entrants)
    if not others:
        return {"Figure": number(ours), "Target": verdict(row, ours)}
    judged = ratios(ours, others[0])
    return {"With": number(ours), "Without": number(others[0]), "Ratio": with_quartiles(judged),
            "Target": verdict(row, judged)}


def lines_of(group: Table, row: Row, entrants: list[Entrant]) -> Iterator[tuple[str, Cells]]:
    if group.has_peers:
        yield row.title, against_peers(row, entrants)
        return
    programs = dict.fromkeys(entrant.program for entrant in entrants)
    for program in programs:
        yield (row.title + f" ({program.label})" * (len(programs) > 1),
               against_itself(row, [entrant for entrant in entrants if entrant.program == program]))


def tables(results: dict[str, list[Entrant]], targets: bool) -> Iterator[str]:
    for group in TABLES:
        lines = [line for name, workload in group.workloads.items() if results.get(name)
                 for row in workload.rows for line in lines_of(group, row, results[name])]
        if lines:
            heads = [head for head in lines[0][1] if head != "Target"]
            heads += ["Target"] * (targets and "Target" in lines[0][1])
            yield table([group.heading, *heads],
                        [[title, *(cells[head] for head in heads)] for title, cells in lines])

"""A raw network, as a file states it, and its reduction to the radial feeder of one source.

Each reader fills a `RawNetwork`. Open switches, closed bus couplers, parallel branches and taps are
resolved here, in the same way for every format. Impedances and admittances are per unit on 1 MVA.
"""

import cmath
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridhedge.network.feeder.feeder import Feeder, name_list

MAX_ROWS = 100_000  # in any one table of a network
SAME_RATIO = 1e-9
LARGEST, SMALLEST = 1e15, 1e-15  # values, so that no product of a few overflows


@dataclass
class Bus:
    """`load` is drawn at any voltage, and `shunt` at 1 p.u.; both are MW + j Mvar."""

    name: str
    kv: float
    load: complex = 0j
    shunt: complex = 0j
    in_service: bool = True
    generates: bool = False  # some of `load` stands for a generator or storage
    unsupported: str = ""  # why no feeder can hold this bus


@dataclass(frozen=True)
class Branch:
    """An ideal transformer at the start, which divides the voltage by `ratio`, then a π model.

    `rating_mva` limits the current in `z`. `rating_share` is the part of a nameplate rating that
    this current may reach before the worse winding is at its own rated current.
    """

    start: int
    end: int
    z: complex
    y: tuple[complex, complex] = (0j, 0j)
    ratio: float = 1.0
    shift_degree: float = 0.0
    rating_mva: float = math.inf
    rating_share: float = 1.0
    length_km: float = math.nan
    closed: tuple[bool, bool] = (True, True)
    elements: tuple[tuple[str, int], ...] = ()  # the tables and rows that it came from

    def reversed(self) -> "Branch":
        """The same two-port, with its transformer moved to the other end."""
        square = self.ratio**2
        return replace(
            self,
            start=self.end,
            end=self.start,
            z=self.z * square,
            y=(self.y[1] / square, self.y[0] / square),
            ratio=1 / self.ratio,
            shift_degree=-self.shift_degree,
            rating_mva=self.rating_mva / self.ratio,
            rating_share=self.rating_share / self.ratio,
            closed=self.closed[::-1],
        )

    def rated(self, mva: float, windings: tuple[float, float] = (1.0, 1.0)) -> "Branch":
        """Rate by the worse winding. `windings` are their rated voltages, in p.u. of their buses.

        A current i in `z` is i / ratio at the start, and a winding may carry mva / its voltage.
        """
        share = min(self.ratio / windings[0], 1 / windings[1])
        return replace(self, rating_mva=mva * share, rating_share=share)


@dataclass
class RawNetwork:
    buses: list[Bus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    joints: list[tuple[int, int]] = field(default_factory=list)  # closed switches between buses
    sources: list[tuple[int, float]] = field(default_factory=list)  # bus and voltage
    notes: list[str] = field(default_factory=list)  # what was assumed or left out
    local_notes: dict[str, set[int]] = field(default_factory=dict)  # if one such bus is supplied
    hosts: list[int] = field(default_factory=list)  # once assembled, where each bus has gone
    source_ratio: float = 1.0  # once assembled, the source's base voltage over that in the file


def assemble(raw: RawNetwork, source_bus: str | None = None) -> tuple[Feeder, list[Branch]]:
    """Return the feeder, and the branch behind each of its lines. This changes `raw`."""
    host = raw.hosts = _join(raw)
    source, voltage = _source(raw, host, source_bus)
    buses, closed = raw.buses, _closed_branches(raw, host)
    kept = _supplied(raw, host, closed, source)
    place = {bus: i for i, bus in enumerate(kept)}
    raw.notes += [
        note for note, at in raw.local_notes.items() if any(host[bus] in place for bus in at)
    ]
    lines = _merge_parallel(raw, [branch for branch in closed if branch.start in place])
    lines = [line.reversed() if line.end == source else line for line in lines]
    tree = Feeder.from_lines(
        buses=[buses[bus].name for bus in kept],
        source=place[source],
        line_from=np.array([place[line.start] for line in lines], int),
        line_to=np.array([place[line.end] for line in lines], int),
        r_pu=0.0,
        x_pu=0.0,
        base_kv=1.0,
    )
    if twice := [name for name, count in Counter(tree.line_names).items() if count > 1]:
        raise ValueError(f"two lines would both be named {twice[0]}; rename one of their buses")
    between = {frozenset((place[line.start], place[line.end])): line for line in lines}
    lines = [between[frozenset(ends)] for ends in zip(tree.line_from, tree.line_to, strict=True)]
    raw.source_ratio = _rebase_source(raw, lines, source)
    for line in lines:
        buses[line.start].shunt += line.y[0].conjugate()
        buses[line.end].shunt += line.y[1].conjugate()
    if generating := [buses[bus].name for bus in kept if buses[bus].generates]:
        raw.notes.append(
            f"generation and storage at {_named(generating)} count as load with the power that the"
            " file sets, and so follow the load's profile; to give them their own, take them out"
            " of service and add them to the study as existing assets"
        )
    feeder = replace(
        tree,
        source_voltage_pu=voltage / raw.source_ratio,
        base_kv=np.array([buses[bus].kv for bus in kept]),
        load_mw=np.array([buses[bus].load.real for bus in kept]),
        load_mvar=np.array([buses[bus].load.imag for bus in kept]),
        shunt_mw=np.array([buses[bus].shunt.real for bus in kept]),
        shunt_mvar=np.array([buses[bus].shunt.imag for bus in kept]),
        r_pu=np.array([line.z.real for line in lines]),
        x_pu=np.array([line.z.imag for line in lines]),
        rating_mva=np.array([line.rating_mva for line in lines]),
        length_km=np.array([line.length_km for line in lines]),
    )
    return feeder, lines


def check_size(table: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"{table} has {rows:,} rows, but the limit is {MAX_ROWS:,}")


def tidy(text: str) -> str:
    """Give names that look alike one spelling, without control characters."""
    printable = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
    return " ".join(unicodedata.normalize("NFC", printable).split())


def _named(names: list[str]) -> str:
    return f"{'buses' if len(names) > 1 else 'bus'} {name_list(names)}"


def _groups(count: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """Label the connected components of the graph whose edges are `pairs`."""
    starts, ends = np.array(list(pairs), int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return list(connected_components(graph, directed=False)[1].tolist())


def _join(raw: RawNetwork) -> list[int]:
    """Merge the buses that closed switches join, and return the bus that each has merged into."""
    buses = raw.buses
    joints = [ends for ends in raw.joints if all(buses[bus].in_service for bus in ends)]
    group, first = _groups(len(buses), joints), dict[int, int]()
    for bus in (*(source for source, _ in raw.sources), *range(len(buses))):
        first.setdefault(group[bus], bus)
    hosts, moved = [first[own] for own in group], []
    for bus, host in zip(buses, (buses[i] for i in hosts), strict=True):
        if bus is host:
            continue
        if not math.isclose(bus.kv, host.kv):
            raise ValueError(
                f"closed switches join bus {host.name} at {host.kv:g} kV to bus {bus.name} at"
                f" {bus.kv:g} kV"
            )
        host.load += bus.load
        host.shunt += bus.shunt
        host.generates |= bus.generates
        host.unsupported = host.unsupported or bus.unsupported
        moved.append(f"{bus.name} into {host.name}")
    if moved:
        raw.notes.append(f"closed switches merge these buses: {name_list(moved)}")
    return hosts


def _source(raw: RawNetwork, host: list[int], wanted: str | None) -> tuple[int, float]:
    voltages = defaultdict(set)
    for bus, voltage in raw.sources:
        if raw.buses[bus].in_service:
            voltages[host[bus]].add(voltage)
    found = {raw.buses[bus].name: bus for bus in voltages}
    if not found:
        raise ValueError("the feeder has no source in service")
    if wanted is None and len(found) > 1:
        raise ValueError(
            f"there are several sources, at {_named(list(found))}; a feeder has one, so choose it"
            " with source_bus"
        )
    if wanted is not None and wanted not in found:
        raise ValueError(f"source_bus is {wanted!r}, but only {_named(list(found))} can be chosen")
    name = next(iter(found)) if wanted is None else wanted
    if len(voltages[found[name]]) > 1:
        raise ValueError(
            f"the sources at bus {name} set different voltages: {sorted(voltages[found[name]])}"
        )
    return found[name], voltages[found[name]].pop()


def _closed_branches(raw: RawNetwork, host: list[int]) -> list[Branch]:
    """Return what is closed at both ends. A branch that is open at one end is a shunt."""
    closed = []
    for given in raw.branches:
        branch = replace(given, start=host[given.start], end=host[given.end])
        near = branch.closed[0] and raw.buses[branch.start].in_service
        far = branch.closed[1] and raw.buses[branch.end].in_service
        if near and far and branch.start == branch.end and given.start != given.end:
            if not _same(branch.ratio, 1):
                name = raw.buses[branch.start].name
                raise ValueError(f"closed switches at bus {name} short a transformer")
            raw.buses[branch.start].shunt += sum(branch.y).conjugate()
        elif near and far:
            closed.append(branch)
        elif near or far:
            live = branch if near else branch.reversed()
            seen = live.y[0] + live.y[1] / (1 + live.z * live.y[1])
            raw.buses[live.start].shunt += seen.conjugate() / live.ratio**2
    return closed


def _supplied(raw: RawNetwork, host: list[int], closed: list[Branch], source: int) -> list[int]:
    """Return the buses that the source reaches, and account for all others."""
    buses = raw.buses
    group = _groups(len(buses), ((branch.start, branch.end) for branch in closed))
    live = [i for i, bus in enumerate(buses) if bus.in_service and host[i] == i]
    kept = [bus for bus in live if group[bus] == group[source]]
    for bus in kept:
        if buses[bus].unsupported:
            raise ValueError(buses[bus].unsupported)
    sources = sorted({host[bus] for bus, _ in raw.sources if buses[bus].in_service})
    if len(joined := [buses[bus].name for bus in sources if group[bus] == group[source]]) > 1:
        raise ValueError(
            f"the sources at {_named(joined)} feed the same lines, which makes a loop through the"
            " grid; open a line between them"
        )
    # A load that no switching could reach points to a mistake in the file, not to an outage.
    every = [(branch.start, branch.end) for branch in raw.branches]
    wired = _groups(len(buses), every + raw.joints)
    reachable = {wired[bus] for bus, _ in raw.sources}
    unsupplied = [bus for bus in live if group[bus] != group[source]]
    if stray := [buses[i].name for i in unsupplied if buses[i].load and wired[i] not in reachable]:
        raise ValueError(
            f"the feeder is disconnected: no line, open or closed, leads from the source, bus"
            f" {buses[source].name}, to the load at {_named(stray)}"
        )
    if unsupplied:
        raw.notes.append(
            f"the source, bus {buses[source].name}, does not supply"
            f" {_named([buses[bus].name for bus in unsupplied])}: left out, with a load of"
            f" {sum(buses[bus].load.real for bus in unsupplied):.6g} MW"
        )
    return kept


def _merge_parallel(raw: RawNetwork, branches: list[Branch]) -> list[Branch]:
    """Replace branches between the same two buses by the one that carries their sum."""
    bundles: dict[frozenset[int], list[Branch]] = defaultdict(list)
    for branch in branches:
        bundle = bundles[frozenset((branch.start, branch.end))]
        bundle.append(branch.reversed() if bundle and bundle[0].start != branch.start else branch)
    lines, merged = [], []
    for bundle in bundles.values():
        line = bundle[0]
        if len(bundle) > 1 and line.start != line.end:
            name = f"{raw.buses[line.start].name}-{raw.buses[line.end].name}"
            if not all(own.z and _same(_turns(own), _turns(line)) for own in bundle):
                raise ValueError(
                    f"the {len(bundle)} branches {name} form a loop, and cannot act as one because"
                    " they differ in ratio or phase shift, or one has no impedance"
                )
            z = 1 / sum(1 / own.z for own in bundle)
            line = replace(
                line,
                z=z,
                y=(sum(own.y[0] for own in bundle), sum(own.y[1] for own in bundle)),
                rating_mva=min(own.rating_mva * abs(own.z / z) for own in bundle),
                rating_share=min(own.rating_share for own in bundle),
                elements=tuple(element for own in bundle for element in own.elements),
            )
            merged.append(name)
        lines.append(line)
    if merged:
        raw.notes.append(f"branches in parallel are taken as one line: {name_list(merged)}")
    return lines


def _turns(branch: Branch) -> complex:
    return cmath.rect(branch.ratio, math.radians(branch.shift_degree % 360))


def _same(one: complex, other: complex) -> bool:
    return abs(one - other) <= SAME_RATIO


def _rebase_source(raw: RawNetwork, lines: list[Branch], source: int) -> float:
    """Take a ratio that all lines from the source share into its base voltage, and return it.

    A new base for any other bus would be as exact, but would move its voltage limits.
    """
    ratios = [line.ratio for line in lines if line.start == source]
    shared = ratios[0] if ratios and all(_same(own, ratios[0]) for own in ratios) else 1.0
    for line in lines:
        if not _same(line.ratio, shared if line.start == source else 1):
            raise ValueError(
                f"the transformer {raw.buses[line.start].name}-{raw.buses[line.end].name} has"
                f" the off-nominal ratio {line.ratio:.6g}, from its tap or its rated voltages. That"
                " is supported only at the source, and if all lines from there share the ratio"
            )
    if _same(shared, 1):
        return 1.0
    bus = raw.buses[source]
    bus.kv *= shared
    bus.shunt *= shared**2
    raw.notes.append(
        f"the off-nominal ratio {shared:.6g} at the source is taken into the base voltage of bus"
        f" {bus.name}, which becomes {bus.kv:.6g} kV"
    )
    return shared

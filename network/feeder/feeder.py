"""A radial feeder: its buses, lines and nominal loads, checked once."""

import heapq
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from gridhedge.kernels.base.arrays import Floats, Ints, Mask

NAMES_SHOWN = 20

_Rule = tuple[str, Callable[[Floats], Mask]]
_FINITE: _Rule = ("finite", np.isfinite)
_BUS_RULES: dict[str, _Rule] = {
    "base_kv": ("positive and finite", lambda a: np.isfinite(a) & (a > 0)),
    "load_mw": _FINITE,
    "load_mvar": _FINITE,
    "shunt_mw": _FINITE,
    "shunt_mvar": _FINITE,
}
_LINE_RULES: dict[str, _Rule] = {
    "r_pu": ("finite and not negative", lambda a: np.isfinite(a) & (a >= 0)),
    "x_pu": _FINITE,  # negative for a series capacitor
    "rating_mva": ("positive, or inf for none", lambda a: a > 0),
    "length_km": ("finite and not negative, or NaN if unknown", lambda a: ~(np.isinf(a) | (a < 0))),
}


@dataclass(frozen=True, eq=False)
class Feeder:
    """A balanced radial feeder with n buses and n − 1 lines.

    Impedances are per unit on 1 MVA, so a power in MW is also that power per unit. Loads and shunts
    are positive when they draw power: **a capacitor has a negative `shunt_mvar`**.

    Lines must point away from the source, and the line into a bus must come before the lines out of
    it. `from_lines` takes lines in any order and direction. The arrays are read-only copies, and
    `dataclasses.replace` gives a changed feeder that is checked again.

    Attributes
    ----------
    buses : tuple of str
        The n distinct bus names.
    source : int
        The index of the substation, which is the slack bus.
    source_voltage_pu : float
        The voltage magnitude there.
    base_kv : ndarray, shape (n,)
        The line-to-line base voltage of each bus, in kV.
    load_mw : ndarray, shape (n,)
        Nominal active load, in MW.
    load_mvar : ndarray, shape (n,)
        Nominal reactive load, in Mvar.
    shunt_mw : ndarray, shape (n,)
        The MW that shunts draw at 1 p.u. It grows with the square of the voltage.
    shunt_mvar : ndarray, shape (n,)
        The Mvar that shunts draw at 1 p.u., line charging included.
    line_from : ndarray of int, shape (n − 1,)
        The index of each line's bus nearer the source.
    line_to : ndarray of int, shape (n − 1,)
        The index of its other bus.
    r_pu : ndarray, shape (n − 1,)
        Series resistance.
    x_pu : ndarray, shape (n − 1,)
        Series reactance.
    rating_mva : ndarray, shape (n − 1,)
        The thermal rating at 1 p.u., in MVA, or ``inf`` for none.
    length_km : ndarray, shape (n − 1,)
        The length in km, or NaN if it is unknown.

    Raises
    ------
    ValueError
        If the network is meshed or disconnected, a line is out of order, or an array has the wrong
        shape or an impossible value.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from gridhedge.network import read_feeder
    >>> feeder = read_feeder("baran-wu-33")
    >>> heavier = replace(feeder, load_mw=2 * feeder.load_mw)
    >>> print(f"{feeder.load_mw.sum():.3f} MW, then {heavier.load_mw.sum():.3f} MW")
    3.715 MW, then 7.430 MW
    """

    buses: tuple[str, ...]
    source: int
    source_voltage_pu: float
    base_kv: Floats
    load_mw: Floats
    load_mvar: Floats
    shunt_mw: Floats
    shunt_mvar: Floats
    line_from: Ints
    line_to: Ints
    r_pu: Floats
    x_pu: Floats
    rating_mva: Floats
    length_km: Floats

    def __post_init__(self) -> None:
        def keep(field: str, value: object) -> None:
            object.__setattr__(self, field, value)

        keep("buses", _bus_names(self.buses))
        keep("line_from", _bus_indices("line_from", self.line_from, len(self.buses)))
        keep("line_to", _bus_indices("line_to", self.line_to, len(self.buses)))
        order, backwards = _walk(self.buses, self.source, self.line_from, self.line_to)
        lines = self.line_names
        misplaced = order[backwards | (order != np.arange(len(order)))]
        if misplaced.size:
            raise ValueError(
                f"line {lines[misplaced[0]]} is out of place: lines must point away from the "
                "source, each after the line that feeds it; Feeder.from_lines arranges them"
            )
        if not 0 < self.source_voltage_pu < np.inf:
            raise ValueError(
                f"source_voltage_pu must be positive and finite, not {self.source_voltage_pu}"
            )
        keep("source", int(self.source))
        keep("source_voltage_pu", float(self.source_voltage_pu))
        for kind, names, rules in (("bus", self.buses, _BUS_RULES), ("line", lines, _LINE_RULES)):
            for field, (rule, holds) in rules.items():
                values = _one_each(field, getattr(self, field), kind, len(names))
                broken = np.flatnonzero(~holds(values))
                if broken.size:
                    raise ValueError(
                        f"{field} must be {rule}, but is {values[broken[0]]:g} "
                        f"at {kind} {names[broken[0]]}"
                    )
                keep(field, values)

    @property
    def line_names(self) -> tuple[str, ...]:
        """The names of the lines.

        Returns
        -------
        tuple of str
            One name for each line, such as "1-2", with the bus nearer the source first.

        Examples
        --------
        >>> from gridhedge.network import read_feeder
        >>> read_feeder("baran-wu-33").line_names[:3]
        ('1-2', '2-3', '3-4')
        """
        ends = zip(self.line_from.tolist(), self.line_to.tolist(), strict=True)
        return tuple(f"{self.buses[start]}-{self.buses[end]}" for start, end in ends)

    @classmethod
    def from_lines(
        cls,
        *,
        buses: Sequence[str],
        line_from: ArrayLike,
        line_to: ArrayLike,
        r_pu: ArrayLike,
        x_pu: ArrayLike,
        base_kv: ArrayLike,
        source: int = 0,
        source_voltage_pu: float = 1.0,
        load_mw: ArrayLike = 0.0,
        load_mvar: ArrayLike = 0.0,
        shunt_mw: ArrayLike = 0.0,
        shunt_mvar: ArrayLike = 0.0,
        rating_mva: ArrayLike = np.inf,
        length_km: ArrayLike = np.nan,
    ) -> "Feeder":
        """Build a feeder of n buses from n − 1 lines in any order and direction.

        Wherever there is one value for each bus or line, a single number stands for all.

        Parameters
        ----------
        buses : sequence of str
            The n distinct bus names.
        line_from, line_to : array_like of int, shape (n − 1,)
            The indices of the buses at the two ends of each line.
        r_pu, x_pu : float or array_like, shape (n − 1,)
            Series resistance and reactance, per unit on 1 MVA.
        base_kv : float or array_like, shape (n,)
            The line-to-line base voltage, in kV.
        source : int
            The index of the substation, which is the slack bus.
        source_voltage_pu : float
            The voltage magnitude there.
        load_mw, load_mvar : float or array_like, shape (n,)
            Nominal load, in MW and Mvar.
        shunt_mw, shunt_mvar : float or array_like, shape (n,)
            What shunts draw at 1 p.u., in MW and Mvar. A capacitor is negative.
        rating_mva : float or array_like, shape (n − 1,)
            The thermal rating in MVA, or ``inf`` for none.
        length_km : float or array_like, shape (n − 1,)
            The length in km, or NaN if it is unknown.

        Returns
        -------
        Feeder
            Buses keep their order. Lines keep theirs as far as the tree allows.

        Raises
        ------
        ValueError
            If the network is meshed or disconnected, or an array has the wrong shape or an
            impossible value.

        Examples
        --------
        >>> from gridhedge.network import Feeder
        >>> feeder = Feeder.from_lines(
        ...     buses=["station", "mill", "farm"],
        ...     line_from=[2, 0],
        ...     line_to=[1, 1],
        ...     r_pu=[0.02, 0.01],
        ...     x_pu=0.01,
        ...     base_kv=20,
        ...     load_mw=[0, 1.2, 0.3],
        ... )
        >>> feeder.line_names, feeder.r_pu.tolist()
        (('station-mill', 'mill-farm'), [0.01, 0.02])
        """
        names = _bus_names(buses)
        starts = _bus_indices("line_from", line_from, len(names))
        ends = _bus_indices("line_to", line_to, len(names))
        order, backwards = _walk(names, source, starts, ends)
        return cls(
            buses=names,
            source=source,
            source_voltage_pu=source_voltage_pu,
            base_kv=_one_each("base_kv", base_kv, "bus", len(names)),
            load_mw=_one_each("load_mw", load_mw, "bus", len(names)),
            load_mvar=_one_each("load_mvar", load_mvar, "bus", len(names)),
            shunt_mw=_one_each("shunt_mw", shunt_mw, "bus", len(names)),
            shunt_mvar=_one_each("shunt_mvar", shunt_mvar, "bus", len(names)),
            line_from=np.where(backwards, ends[order], starts[order]),
            line_to=np.where(backwards, starts[order], ends[order]),
            r_pu=_one_each("r_pu", r_pu, "line", len(order))[order],
            x_pu=_one_each("x_pu", x_pu, "line", len(order))[order],
            rating_mva=_one_each("rating_mva", rating_mva, "line", len(order))[order],
            length_km=_one_each("length_km", length_km, "line", len(order))[order],
        )


def total_load_mva(feeder: Feeder) -> float:
    """The sum of the buses' nominal apparent loads, which sets the scale of the feeder's flows."""
    return float(np.hypot(feeder.load_mw, feeder.load_mvar).sum())


def fed_buses(feeder: Feeder) -> Floats:
    """1 where a line feeds a bus."""
    beyond = np.eye(len(feeder.buses))
    for near, far in zip(feeder.line_from[::-1], feeder.line_to[::-1], strict=True):
        beyond[near] += beyond[far]
    return beyond[feeder.line_to]


def name_list(names: Sequence[str]) -> str:
    """Join names for a message, and count those that would make it too long."""
    rest = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + rest


def _bus_names(buses: Sequence[str]) -> tuple[str, ...]:
    if isinstance(buses, str) or not all(isinstance(name, str) and name for name in buses):
        raise ValueError("buses must be a sequence of names, each a string that is not empty")
    if len(buses) == 0:
        raise ValueError("buses must name at least the source")
    repeated = [name for name, count in Counter(buses).items() if count > 1]
    if repeated:
        raise ValueError(f"buses must have distinct names, but these repeat: {name_list(repeated)}")
    return tuple(map(str, buses))


def _bus_indices(field: str, given: ArrayLike, buses: int) -> Ints:
    array = np.asarray(given)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"{field} must be a one-dimensional array of integer bus indices")
    outside = np.flatnonzero((array < 0) | (array >= buses))
    if outside.size:
        raise ValueError(
            f"{field}[{outside[0]}] is {array[outside[0]]}, but bus indices run from 0 to "
            f"{buses - 1}"
        )
    indices = array.astype(np.int64)
    indices.flags.writeable = False
    return indices


def _one_each(field: str, given: ArrayLike, kind: str, count: int) -> Floats:
    array = np.asarray(given)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{field} must hold real numbers, not {array.dtype}")
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{field} must have one value for each {kind}, shape ({count},), not {array.shape}"
        )
    values = np.full(count, array, dtype=np.float64)
    values.flags.writeable = False
    return values


def _walk(buses: tuple[str, ...], source: int, starts: Ints, ends: Ints) -> tuple[Ints, Mask]:
    """Return the lines in an order that leads outwards, and which of those point backwards.

    The walk always takes the earliest line within reach, so an order that is already valid stays.
    """
    is_integer = isinstance(source, Integral) and not isinstance(source, bool)
    if not is_integer or not 0 <= source < len(buses):
        raise ValueError(f"source must be a bus index from 0 to {len(buses) - 1}, not {source!r}")
    if len(starts) != len(ends):
        raise ValueError(f"line_from has {len(starts)} entries, but line_to has {len(ends)}")
    touching: list[list[tuple[int, int, int]]] = [[] for _ in buses]
    for line, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
        touching[start].append((line, start, end))
        touching[end].append((line, end, start))

    parent = {source: source}
    within_reach = sorted(touching[source])
    order, backwards = [], []
    while within_reach:
        line, near, far = heapq.heappop(within_reach)
        if far in parent:
            loop = ", ".join(buses[bus] for bus in _loop(parent, near, far))
            raise ValueError(
                f"the feeder is meshed: buses {loop} form a loop; "
                "take one of its lines out of service"
            )
        parent[far] = near
        order.append(line)
        backwards.append(starts[line] != near)
        for step in touching[far]:
            if step[0] != line:
                heapq.heappush(within_reach, step)

    cut_off = [name for bus, name in enumerate(buses) if bus not in parent]
    if cut_off:
        raise ValueError(
            f"the feeder is disconnected: no path leads from the source, bus {buses[source]}, "
            f"to {'buses' if len(cut_off) > 1 else 'bus'} {name_list(cut_off)}"
        )
    return np.array(order, dtype=np.int64), np.array(backwards, dtype=np.bool_)


def _loop(parent: dict[int, int], near: int, far: int) -> list[int]:
    """Return the buses round the loop that a line from `near` to `far` would close."""
    ancestors = [near]
    while parent[ancestors[-1]] != ancestors[-1]:
        ancestors.append(parent[ancestors[-1]])
    height = {bus: steps for steps, bus in enumerate(ancestors)}
    other_side = []
    while far not in height:
        other_side.append(far)
        far = parent[far]
    return ancestors[height[far] :: -1] + other_side

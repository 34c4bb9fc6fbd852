"""The grid model: what assets add to a feeder, and what a flow model reads from them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridhedge.kernels.base.arrays import Floats, Ints
from gridhedge.network.common.schema import Places, Price
from gridhedge.network.feeder.feeder import Feeder
from gridhedge.network.model.builder import Builder
from gridhedge.network.model.expression import ABSENT, Affine
from gridhedge.network.model.uncertain_parameters import Parameters


@dataclass(frozen=True, eq=False)
class Conductor:
    """A conductor that may take the place of the present one on some lines."""

    lines: Ints
    r_pu: Floats
    x_pu: Floats
    rating_mva: Floats
    chosen: Affine


@dataclass(frozen=True, eq=False)
class Regulators:
    """Each raises the squared voltage at the far end of its line by `boost`, within `reach`."""

    lines: Ints
    boost: Affine
    built: Affine
    reach: float


@dataclass(frozen=True, eq=False)
class PowerBound:
    """An asset withdraws, or injects, at most `each` at one of its buses, and `total` at all."""

    reactive: bool
    buses: Ints
    each: float
    total: float


@dataclass(frozen=True, eq=False)
class YearlyLimit:
    """constant + Σ hours × rate ≥ 0 in each year.

    `per_loss` is what the rate gains from active and reactive losses, if they must not help it.
    """

    name: str
    rate: Affine
    constant: float = 0.0
    per_loss: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class RelaxedFlows:
    """The SOCP relaxation  P² + Q² ≤ current × voltage  (both squared), exact at equality."""

    P: Affine
    Q: Affine
    current: Affine
    voltage: Affine


@dataclass(frozen=True, eq=False)
class Store:
    """A battery's energy at each place: at a period's end and start, at most, and at midnight."""

    name: str
    places: Sequence[str]
    stored: Affine
    opening: Affine
    capacity: Affine
    start: Affine


@dataclass(frozen=True, eq=False)
class Purchase:
    """What is paid once for an asset."""

    spent: Affine
    lifetime_years: float | None
    interest_rate: float


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """The planned `peaks` by year and by some `months`, and the variable that is billed."""

    rate: float
    months: Sequence[int]
    peaks: Affine
    billed: Affine


@dataclass(frozen=True, eq=False)
class Margins:
    """By how much the model tightens its limits, for what it leaves out of the AC power flow."""

    lowest: Floats  # p.u., at the far end of each line
    highest: Floats
    rating: Floats  # a share of each line's
    losses: float = 0.0  # a share of the load, which the source must also supply
    outage_losses: float = 0.0  # the same during an outage

    @classmethod
    def none(cls, lines: int) -> "Margins":
        return cls(np.zeros(lines), np.zeros(lines), np.zeros(lines))


class Grid:
    """A feeder being modelled. Powers are in MW and Mvar, and a period's weight is in hours."""

    def __init__(self, feeder: Feeder, parameters: Parameters, margins: Margins) -> None:
        self.feeder, self.parameters, self.timeline = feeder, parameters, parameters.timeline
        self.model, self.margins = Builder(self.timeline.hours, self.timeline.planned), margins
        self.in_outage = False  # then there is no grid, and no load may be shed
        self.purchases: list[Purchase] = []
        self.demand: DemandCharge | None = None
        self.whole_prices: dict[str, bool] = {}  # by asset: whether its price is not an annuity
        count = len(feeder.buses)
        self.load = Affine.zero(count)  # before any is shed
        self.reactive_load = Affine.zero(count)
        self.active = Affine.zero(count)  # net injection
        self.reactive = Affine.zero(count)
        self.injected: dict[str, tuple[Affine, Affine]] = {}  # by each asset: P and Q by bus
        self.stores: list[Store] = []
        # Whether some injection cannot be curtailed, or is paid for, so that a surplus can arise.
        self.has_forced_injection = False
        self.export_room: tuple[str, Affine] | None = None  # the export limit, less the net export
        self.withdrawals: list[PowerBound] = []
        self.injections: list[PowerBound] = []
        self.renewable = Affine.zero(1)  # output
        self.bought = Affine.zero(1)  # from the grid
        self.surplus = Affine.zero(1)  # sold or spilled
        self.charging = Affine.zero(1)  # net of discharging
        self.added_rating = Affine.zero(count - 1)
        self.most_added_rating = np.zeros(count - 1)
        self.conductors: list[Conductor] = []
        self.regulators: list[Regulators] = []
        # Complementary powers, such as charge and discharge, by the field that reports overlap.
        self.complementary: list[tuple[str, Affine, Affine]] = []
        self.yearly: list[YearlyLimit] = []
        self.measures: dict[str, Affine] = {}  # rates an hour, whose yearly totals are reported
        # The flow model sets these.
        self.voltage = Affine.zero(count)  # squared
        self.losses = Affine.zero(1)
        self.reactive_losses = Affine.zero(1)
        self.relaxed: RelaxedFlows | None = None
        self.ties = Affine.zero(1)  # the tie-breaker: minimised among dispatches of equal cost

    @property
    def powers(self) -> dict[str, Affine]:
        """Each asset's total active injection."""
        return {name: own.total() for name, (own, _) in self.injected.items() if len(own.row)}

    def inject(
        self, buses: Ints, active: Affine | None = None, reactive: Affine | None = None
    ) -> None:
        if active is not None:
            self.active += active.to(buses, self.active.size)
        if reactive is not None:
            self.reactive += reactive.to(buses, self.active.size)

    def find_buses(self, places: Places) -> Ints:
        """Look up buses by name. "all" is every bus but the source, or a site's only one."""
        if isinstance(places, str) and len(self.feeder.buses) == 1:
            return np.zeros(1, int)
        if isinstance(places, str):
            return np.delete(np.arange(len(self.feeder.buses)), self.feeder.source)
        return look_up("bus", places, self.feeder.buses)

    def find_lines(self, places: Places) -> Ints:
        if not (names := self.feeder.line_names):
            raise ValueError("a site has no lines; this asset needs a [feeder]")
        return np.arange(len(names)) if isinstance(places, str) else look_up("line", places, names)

    def at_buses(self, buses: Ints | None = None) -> list[str]:
        """The places of some buses, or of all, as the output names them."""
        names = self.feeder.buses
        return [
            f"bus {names[bus]}" if len(names) > 1 else names[bus]
            for bus in (range(len(names)) if buses is None else buses)
        ]

    def at_lines(self, lines: Ints | None = None) -> list[str]:
        """The places of some lines, or of all, as the output names them."""
        names = self.feeder.line_names
        return [f"line {names[line]}" for line in (range(len(names)) if lines is None else lines)]

    def at_mean(self, terms: Affine) -> Floats:
        """Evaluate terms that hold neither x nor y at the mean of ξ, giving (periods, size)."""
        mean = self.parameters.mean()[None]
        return np.asarray(terms.at(np.zeros(0), mean[..., :0], mean)[0])

    def beyond(self, at_buses: Affine) -> Affine:
        """For each line, add up terms in ξ or constants over the buses that it feeds."""
        feeder, width = self.feeder, len(self.parameters) + 1  # the last place holds a constant
        table = np.zeros((at_buses.size, width, len(at_buses.value)))
        np.add.at(table, (at_buses.row, at_buses.xi), at_buses.value.T)
        for near, far in zip(feeder.line_from[::-1], feeder.line_to[::-1], strict=True):
            table[near] += table[far]
        line, place = np.nonzero(table[feeder.line_to].any(axis=2))
        terms = Affine.of(len(line), xi=np.where(place == width - 1, ABSENT, place))
        return (terms * table[feeder.line_to[line], place].T).to(line, len(feeder.line_to))

    def most_beyond(self, bound: PowerBound) -> Floats:
        """For each line, the most power that an asset can have at the buses that the line feeds."""
        each = Affine.of(len(bound.buses)).to(bound.buses, len(self.feeder.buses)) * bound.each
        return self.beyond(each).of_plan(np.zeros(0)).clip(max=bound.total)

    def priced(self, amount: Affine, price: Price) -> Affine:
        """Multiply by a price, which grows by year: a number, one for each hour, or a column."""
        amount = amount * self.timeline.price_level[:, None]
        if isinstance(price, str):
            return amount * self.parameters.use(price, "price", [""] * amount.size)
        if isinstance(price, list):
            return amount * (self.timeline.of_day @ price)[:, None]
        return amount * price

    def emit(self, power: Affine, intensity: float | str | None, cost_per_t: float) -> Affine:
        """Count and price what some power emits, at tonnes a MWh or by a column of them."""
        if intensity is None:
            if cost_per_t:
                raise ValueError("emission_cost_per_t needs emission_t_per_mwh")
            return Affine.zero(1)
        if isinstance(intensity, str):
            uncertain = self.parameters.use(intensity, "intensity", [""] * power.size)
            emitted = (power * uncertain).total()
        else:
            emitted = (intensity * power).total()
        self.measures["emissions_t"] = self.measures.get("emissions_t", Affine.zero(1)) + emitted
        if cost_per_t:
            self.model.pay("emissions", self.priced(emitted, cost_per_t))
        return emitted

    def cap_emissions(self, emitted: Affine, cap: float, name: str) -> None:
        """Limit the tonnes of each year."""
        if len(uncertain := emitted.xi[emitted.xi != ABSENT]):
            column = list(self.parameters.listed)[uncertain[0]].column
            raise ValueError(
                f"{name} does not support an uncertain carbon intensity;"
                f" list {column!r} under uncertainty.certain"
            )
        self.yearly.append(YearlyLimit(f"emission cap of {cap:g} t", -emitted, cap))

    def add_yearly(self, fixed_losses: Floats) -> None:
        """Add the yearly constraints, after the flow model.

        A convex model can have fictitious losses. Where those would help to meet a constraint, it
        counts `fixed_losses` instead: the active and reactive losses at the operating point.
        """
        year, count = self.timeline.year, self.timeline.year[-1] + 1
        hours = (
            (year == np.arange(count)[:, None]) * self.timeline.hours * count / self.timeline.years
        )
        for row in self.yearly:
            active, reactive = row.per_loss
            rate = row.rate - active * self.losses - reactive * self.reactive_losses
            constant = row.constant + hours @ (row.per_loss @ fixed_losses)
            self.model.link(
                row.name, [f"year {y + 1}" for y in range(count)], rate, hours, constant
            )

    def built(self, x: Floats) -> Feeder:
        """The feeder with the conductors and ratings of a plan."""
        names = ("r_pu", "x_pu", "rating_mva")
        fields = {name: getattr(self.feeder, name).copy() for name in names}
        for conductor in self.conductors:
            chosen = conductor.chosen.of_plan(x) > 0.5
            for name in names:
                fields[name][conductor.lines[chosen]] = getattr(conductor, name)[chosen]
        fields["rating_mva"] += self.added_rating.of_plan(x)
        return replace(self.feeder, **fields)


def look_up(kind: str, wanted: Sequence[str], names: Sequence[str]) -> Ints:
    """Return the positions of `wanted` among `names`."""
    position = {name: i for i, name in enumerate(names)}
    for name, count in Counter(wanted).items():
        if name not in position:
            hint = "; a line is named from the source outwards, as in " + names[0]
            raise ValueError(f"the feeder has no {kind} {name!r}" + hint * (kind == "line"))
        if count > 1:
            raise ValueError(f"{kind} {name} is listed {count} times")
    return np.array([position[name] for name in wanted], int)

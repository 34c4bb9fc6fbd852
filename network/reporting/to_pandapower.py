"""Write a plan into a pandapower network."""

import copy
import importlib
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gridhedge.network.assets.generators import Dispatchable, Renewable
from gridhedge.network.assets.lines import ConductorType, Reinforcement, Replacement
from gridhedge.network.assets.storage import Battery
from gridhedge.network.assets.volt_var import Capacitors, Compensator, Regulator
from gridhedge.network.common.schema import about
from gridhedge.network.feeder.feeder import Feeder, name_list, total_load_mva
from gridhedge.network.io.pandapower.read import BRANCH_ENDS, raw_from_pandapower
from gridhedge.network.io.pandapower.tables import tables_of
from gridhedge.network.io.raw_network import assemble
from gridhedge.network.planning.plan import Investment, Plan
from gridhedge.network.study.study import Study

NO_LIMIT_KA = 99999.0  # as in pandapower's own test cases
NO_LIMIT_MVA = 99999.0  # as in its converter of MATPOWER cases
REGULATOR_STEPS = 16  # each way
REGULATOR_VK_PERCENT = 0.5  # with less, Newton's method fails at the outer taps


def to_pandapower(plan: Plan, study: Study, net: Any = None) -> Any:
    """Return a pandapower network with the investments of a plan.

    A plan gives sizes and not one operating point. So new units, batteries, compensators and
    switchable banks are idle, and new regulators are at their neutral tap.

    Parameters
    ----------
    plan : Plan
        What `plan` returns.
    study : Study
        The study that was planned.
    net : pandapower network, optional
        The network that the study's feeder came from. It is not changed.

    Returns
    -------
    pandapower network
        A copy of `net`, or else a new network made from the feeder, with the investments added.
        If the study sets `source_voltage_pu`, the source has that voltage.

    Raises
    ------
    ValueError
        If no plan was found, or the plan, the study and `net` do not belong together.
    ImportError
        If pandapower is not installed.

    Examples
    --------
    >>> from pathlib import Path
    >>> from gridhedge.network import plan, read_study, to_pandapower
    >>> _ = Path("study.toml").write_text('''format = 2
    ... feeder = { file = "baran-wu-33" }
    ... flow = { voltage_min_pu = 0.9 }
    ... series = [{ file = "germany-2018", last_day = 2018-01-03 }]
    ... load = [{ profile = "residential" }]
    ... asset = [{ kind = "grid", buy_per_mwh = 50 }]
    ... ''')
    >>> turbine = {"kind": "dispatchable", "name": "turbine", "buses": [18], "capacity_mw": 0.5}
    >>> turbine |= {"investment_per_mw_year": 50_000, "cost_per_mwh": 30}
    >>> study = read_study("study.toml", {"asset": [{"kind": "grid", "buy_per_mwh": 50}, turbine]})
    >>> net = to_pandapower(plan(study), study)
    >>> net.sgen["name"].tolist(), net.sgen["max_p_mw"].round(3).tolist()
    (['turbine'], [0.5])
    """
    if not isinstance(plan, Plan) or not isinstance(study, Study):
        raise ValueError("plan and study must be what plan and read_study return, in that order")
    if plan.result.x is None:
        raise ValueError(f"there is no plan to write, since the status is {plan.result.status}")
    try:
        pp = importlib.import_module("pandapower")
    except ImportError as error:
        raise ImportError("this needs pandapower: pip install 'gridhedge[pandapower]'") from error
    if net is not None and not isinstance(net, pp.pandapowerNet):
        raise ValueError(f"net must be a pandapower network, not {type(net).__name__}")
    if study.tables.feeder is None:
        raise ValueError("a [site] has no network to write")
    is_new = net is None
    net = _new_network(pp, study.feeder, study.name) if is_new else copy.deepcopy(net)
    with about("net"):
        writer = _Writer(pp, net, study.feeder)
    if not is_new and (voltage := study.tables.feeder.source_voltage_pu):
        writer.set_source(voltage)
    actions = writer.actions(study)
    for item in plan.investments:
        kind, _, name = item.place.partition(" ")
        if (item.asset, item.unit) not in actions or name not in writer.places.get(kind, ()):
            raise ValueError(
                f"the plan builds {item.asset} at {item.place}, which this study does not offer"
            )
    for key, action in actions.items():
        for item in plan.investments:
            if (item.asset, item.unit) == key and item.size:
                action(item)
    return net


def _new_network(pp: Any, feeder: Feeder, name: str) -> Any:
    net, kv = pp.create_empty_network(name=name), feeder.base_kv
    pp.create_buses(net, len(kv), kv, name=list(feeder.buses))
    pp.create_ext_grid(net, feeder.source, vm_pu=feeder.source_voltage_pu)
    if (loaded := np.flatnonzero((feeder.load_mw != 0) | (feeder.load_mvar != 0))).size:
        pp.create_loads(net, loaded, feeder.load_mw[loaded], feeder.load_mvar[loaded])
    for bus in np.flatnonzero((feeder.shunt_mw != 0) | (feeder.shunt_mvar != 0)):
        pp.create_shunt(net, bus, feeder.shunt_mvar[bus], feeder.shunt_mw[bus])
    # pandapower divides by a line's impedance and by its length.
    z = feeder.r_pu + 1j * feeder.x_pu
    z[z == 0] = 1e-6j
    length = np.where(feeder.length_km > 0, feeder.length_km, 1.0)
    near, far, names = feeder.line_from, feeder.line_to, np.array(feeder.line_names, object)
    if (plain := kv[near] == kv[far]).any():
        ohm = z * kv[far] ** 2 / length
        limit = np.minimum(feeder.rating_mva / (math.sqrt(3) * kv[far]), NO_LIMIT_KA)
        columns = (values[plain] for values in (near, far, length, ohm.real, ohm.imag))
        pp.create_lines_from_parameters(net, *columns, 0.0, limit[plain], name=names[plain])
    for line in np.flatnonzero(~plain):
        high, low = sorted((near[line], far[line]), key=lambda bus: -kv[bus])
        size = feeder.rating_mva[line] if np.isfinite(feeder.rating_mva[line]) else NO_LIMIT_MVA
        percent = 100 * size * z[line]
        pp.create_transformer_from_parameters(
            net, high, low, size, kv[high], kv[low], percent.real,
            math.copysign(abs(percent), percent.imag), 0.0, 0.0, name=names[line],
        )  # fmt: skip
    return net


class _Writer:
    def __init__(self, pp: Any, net: Any, feeder: Feeder) -> None:
        self.pp, self.net, self.feeder = pp, net, feeder
        raw = raw_from_pandapower(tables_of(net))
        self.bus = dict(zip((bus.name for bus in raw.buses), net.bus.index, strict=True))
        if missing := [name for name in feeder.buses if name not in self.bus]:
            raise ValueError(f"this is not the study's network: it has no bus {name_list(missing)}")
        own, branches = assemble(raw, feeder.buses[feeder.source])
        self.branch = dict(zip(own.line_names, branches, strict=True))
        if missing := [name for name in feeder.line_names if name not in self.branch]:
            raise ValueError(
                f"this is not the study's network: it has no line {name_list(missing)}"
            )
        self.host = {index: raw.hosts[i] for i, index in enumerate(net.bus.index)}
        self.line = {name: i for i, name in enumerate(feeder.line_names)}
        self.places = {"bus": set(feeder.buses), "line": set(self.line)}
        self.elements = {name: branch.elements for name, branch in self.branch.items()}
        self.rating = dict(zip(feeder.line_names, feeder.rating_mva.tolist(), strict=True))
        self.written = {name: branch.rating_mva for name, branch in self.branch.items()}
        self.stores: dict[tuple[str, str], int] = {}

    def set_source(self, voltage_pu: float) -> None:
        source = self.host[self.bus[self.feeder.buses[self.feeder.source]]]
        for table in (self.net.ext_grid, self.net.gen):
            table.loc[table["bus"].map(self.host) == source, "vm_pu"] = voltage_pu

    def actions(self, study: Study) -> dict[tuple[str, str], Callable[[Investment], None]]:
        """What to do for each asset and unit of a plan, in order.

        A rating is added to a new conductor's, and a regulator is sized for the sum.
        """
        found: dict[tuple[str, str], Callable[[Investment], None]] = {}
        turn: dict[type, int] = {Replacement: -1, Regulator: 1}
        for asset in sorted(study.tables.asset, key=lambda own: turn.get(type(own), 0)):
            if isinstance(asset, Replacement):
                for name, kind in asset.catalogue.items():
                    found[f"{asset.name} {name}", "km"] = partial(self._conductor, kind)
            elif isinstance(asset, Reinforcement):
                found[asset.name, "MVA"] = self._reinforcement
            elif isinstance(asset, Regulator):
                found[asset.name, "%"] = self._regulator
            elif isinstance(asset, Compensator):
                found[asset.name, "Mvar"] = self._compensator
            elif isinstance(asset, Capacitors):
                found[f"{asset.name}, fixed", "Mvar"] = partial(self._bank, True)
                for number in range(1, asset.switchable.max_banks + 1) if asset.switchable else ():
                    name = f"{asset.name}, switchable bank {number}"
                    found[name, "Mvar"] = partial(self._bank, False)
            elif isinstance(asset, Battery):
                found[asset.name, "MW"] = partial(self._battery, asset)
                found[f"{asset.name} energy", "MWh"] = partial(self._battery, asset)
            elif isinstance(asset, Dispatchable | Renewable):
                found[asset.name, "MW"] = partial(self._unit, asset)
        return found

    def _at(self, item: Investment) -> Any:
        return self.bus[item.place.removeprefix("bus ")]

    def _unit(self, asset: Dispatchable | Renewable, item: Investment) -> None:
        if isinstance(asset, Renewable):
            most = item.size * math.tan(math.acos(asset.power_factor))
            least = -most
        else:
            least, most = item.count * asset.reactive_range[0], item.count * asset.reactive_range[1]
        self._generator(item, item.size, least, most)

    def _compensator(self, item: Investment) -> None:
        self._generator(item, 0.0, -item.size, item.size)

    def _generator(self, item: Investment, mw: float, least: float, most: float) -> None:
        size = math.hypot(mw, max(-least, most))
        self.pp.create_sgen(
            self.net, self._at(item), 0.0, name=item.asset, sn_mva=size,
            min_p_mw=0.0, max_p_mw=mw, min_q_mvar=least, max_q_mvar=most,
        )  # fmt: skip

    def _battery(self, asset: Battery, item: Investment) -> None:
        if (key := (asset.name, item.place)) not in self.stores:
            charge = 0.5 if isinstance(asset.initial_charge, str) else asset.initial_charge
            self.stores[key] = self.pp.create_storage(
                self.net, self._at(item), 0.0, 0.0, name=asset.name, soc_percent=100 * charge,
                min_p_mw=0.0, max_p_mw=0.0, min_q_mvar=0.0, max_q_mvar=0.0,
            )  # fmt: skip
        values: dict[str, float] = {}
        if item.unit == "MW":  # pandapower's storage counts charging as positive
            values |= {"min_p_mw": -item.size, "max_p_mw": item.size}
            values["min_q_mvar"] = -item.count * asset.reactive_range[1]
            values["max_q_mvar"] = -item.count * asset.reactive_range[0]
        if item.unit == "MWh" or asset.investment_per_mwh is None:
            energy = item.count * asset.energy_mwh
            values |= {"max_e_mwh": energy, "min_e_mwh": asset.least_charge * energy}
        self._set("storage", self.stores[key], values)

    def _bank(self, fixed: bool, item: Investment) -> None:
        steps = round(item.count)
        self.pp.create_shunt(
            self.net, self._at(item), -item.size / steps, name=item.asset, step=steps * fixed,
            max_step=steps,
        )  # fmt: skip

    def _conductor(self, kind: ConductorType, item: Investment) -> None:
        """One new circuit takes the place of all that ran in parallel."""
        name = item.place.removeprefix("line ")
        line, ((table, index), *others) = self.line[name], self.elements[name]
        if table != "line":
            raise ValueError(f"{item.place} gets a conductor, but is {table} {index} in net")
        kv = self.feeder.base_kv[self.feeder.line_to[line]]
        length = self.net.line.at[index, "length_km"] or item.size
        x_ohm = self.feeder.x_pu[line] * kv**2
        if kind.x_ohm_per_km is not None:
            x_ohm = kind.x_ohm_per_km * item.size
        values = {"r_ohm_per_km": kind.r_ohm_per_km * item.size / length, "length_km": length}
        values |= {"x_ohm_per_km": x_ohm / length, "max_i_ka": kind.rating_a / 1e3}
        self._set(table, index, values | {"parallel": 1, "df": 1.0, "std_type": None})
        for other, at in others:
            self._set(other, at, {"closed" if other == "switch" else "in_service": False})
        self.elements[name] = self.elements[name][:1]
        self.rating[name] = self.written[name] = math.sqrt(3) * kv * kind.rating_a / 1e3

    def _reinforcement(self, item: Investment) -> None:
        """The impedance stays, as it does in the plan."""
        name = item.place.removeprefix("line ")
        self.rating[name] += item.size
        factor = self.rating[name] / self.written[name]
        kv = self.feeder.base_kv[self.feeder.line_to[self.line[name]]]
        for table, index in self.elements[name]:
            row = self.net[table].loc[index]
            if table == "trafo":
                values = {key: row[key] * factor for key in ("sn_mva", "vk_percent", "vkr_percent")}
                values |= {"i0_percent": row["i0_percent"] / factor, "std_type": None}
                self._set(table, index, values)
            elif table == "line":
                circuits = row["parallel"] * row["df"] * len(self.elements[name])
                limit = self.rating[name] / (math.sqrt(3) * kv * circuits)
                limit = row["max_i_ka"] * factor if factor else limit
                self._set(table, index, {"max_i_ka": limit, "std_type": None})
            else:
                warnings.warn(
                    f"the new rating of {item.place} is not written, since it is {table} {index}",
                    stacklevel=3,
                )
        self.written[name] = self.rating[name]

    def _regulator(self, item: Investment) -> None:
        """The line ends at a new bus, and a transformer with taps leads on from there."""
        net, name = self.net, item.place.removeprefix("line ")
        far = self.bus[self.feeder.buses[self.feeder.line_to[self.line[name]]]]
        kv, label = net.bus.at[far, "vn_kv"], f"{item.asset} on {name}"
        named = net.bus["name"].notna().any()
        inlet = self.pp.create_bus(net, kv, name=label if named else None)
        for table, index in self.elements[name]:
            for column in BRANCH_ENDS.get(table, ("bus", "element")):
                if self.host.get(bus := net[table].at[index, column]) == self.host[far]:
                    self._set(table, index, {column: inlet})
                    own = net.switch["et"] == {"line": "l", "trafo": "t"}.get(table)
                    own &= (net.switch["element"] == index) & (net.switch["bus"] == bus)
                    net.switch.loc[own, "bus"] = inlet
        # At the lowest tap, the far winding carries the line's current over the ratio.
        size = self.rating[name] / (1 - item.size / 100)
        if math.isinf(size):
            size = max(total_load_mva(self.feeder), 0.1)
        self.pp.create_transformer_from_parameters(
            net, inlet, far, size, kv, kv, 0.0, REGULATOR_VK_PERCENT, 0.0, 0.0, name=label,
            tap_side="lv", tap_neutral=0, tap_pos=0, tap_min=-REGULATOR_STEPS,
            tap_max=REGULATOR_STEPS, tap_step_percent=item.size / REGULATOR_STEPS,
            tap_changer_type="Ratio",
        )  # fmt: skip

    def _set(self, table: str, index: int, values: dict[str, Any]) -> None:
        for column, value in values.items():
            self.net[table].at[index, column] = value

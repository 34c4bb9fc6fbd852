"""Small feeders in each format, and a way to damage them."""

import json
import re

from studies import FEEDER

TABLE = """from_bus,to_bus,length_km,r_ohm_per_km,x_ohm_per_km,rating_a,load_kw,load_kvar,kv,status
Werk,Mühle,1.5,0.4,0.3,200,1250.5,400,20,closed
Mühle,Hof,2,0.6,0.35,150,300,100.25,20,closed
Mühle,Süd,0.5,0.6,0.35,150,80,20,20,closed
Hof,Süd,1,0.6,0.35,150,,,20,open
"""
CABLE = {"length_km": 0.1, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08, "c_nf_per_km": 0.0}
CABLE |= {"max_i_ka": 0.25, "in_service": True}
TRAFO = {"hv_bus": 1, "lv_bus": 2, "sn_mva": 0.4, "vn_hv_kv": 20.0, "vn_lv_kv": 0.4}
TRAFO |= {"vk_percent": 5.0, "vkr_percent": 3.0, "pfe_kw": 0.0, "i0_percent": 0.0}
TRAFO |= {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 2.5}


def network():
    """A breaker, a transformer, and a ring of three cables that a switch holds open."""
    buses = [("grid", 20.0), ("bar", 20.0), ("a", 0.4), ("b", 0.4), ("c", 0.4)]
    return {
        "bus": [{"name": name, "vn_kv": kv, "in_service": True} for name, kv in buses],
        "ext_grid": [{"bus": 0, "vm_pu": 1.02}],
        "trafo": [dict(TRAFO)],
        "line": [CABLE | {"from_bus": a, "to_bus": b} for a, b in ((2, 3), (4, 3), (2, 4))],
        "switch": [
            {"bus": 0, "element": 1, "et": "b", "closed": True},
            {"bus": 4, "element": 2, "et": "l", "closed": False},
        ],
        "load": [{"bus": 4, "p_mw": 0.1, "q_mvar": 0.04, "scaling": 0.5}],
    }


def as_json(tables, layout="2.1"):
    """As pandapower saves it up to 1.5, in 1.6, or from then on."""
    net = {"f_hz": 50.0}
    for name, rows in tables.items():
        columns, index = list({key: 0 for row in rows for key in row}), list(range(len(rows)))
        data = [[row.get(key) for key in columns] for row in rows]
        split = json.dumps({"columns": columns, "index": index, "data": data})
        net[name] = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": split}
        if layout == "1.5":
            net[name] = {key: {i: rows[i].get(key) for i in index} for key in columns}
    if layout != "1.5":
        inside = json.dumps(net) if layout == "1.6" else net
        net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": inside}
    return json.dumps(net)


SAMPLES = {
    "case.m": FEEDER,
    "lines.csv": TABLE,
    "new.json": as_json(network()),
    "old.json": as_json(network(), "1.5"),
}
_WORDS = ["", "0", "-1", "1", "2", "3", "1e308", "1e-308", "9" * 400, "NaN", "Inf", "null", "true"]
_WORDS += ["[]", "{}", "[1,2]", '"x"', "é", ",", ";", "\n", '"', "(", "%", "\0", "0.5", "1e14"]


def damaged(text, random):
    parts = re.split(r"([\w.]+)", text)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(parts))
        at = min(at | (random.random() < 0.8), len(parts) - 1)  # mostly a word
        parts[at] = random.choice(_WORDS if random.random() < 0.7 else parts)
    return "".join(parts)

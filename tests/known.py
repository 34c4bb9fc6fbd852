"""The problems in cases/, whose optima are published, closed-form or found by enumeration."""

import json
from pathlib import Path

from scipy.optimize import LinearConstraint

import gridhedge


def load_case(name):
    """Return the problem's keywords, the uncertainty and the optimum."""
    case = json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())
    data = case["problem"]
    if "Gx" in data:
        data["Gx"] = {int(column): matrix for column, matrix in data["Gx"].items()}
    if "constraints" in data:
        data["constraints"] = LinearConstraint(**data["constraints"])
    return data, _build(case["uncertainty"]), case["objective"]


def _build(spec):
    fields = {key: _build(v) if isinstance(v, dict) else v for key, v in spec.items()}
    return getattr(gridhedge, fields.pop("type"))(**fields)


def method_of(name):
    return json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())["method"]

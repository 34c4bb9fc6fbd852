"""Seeded random small problems, as the keywords of `TwoStage.from_efg` with dense arrays."""

from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint

from brute import corners
from gridhedge import (
    Box,
    Budget,
    Empirical,
    Linking,
    MeanSupport,
    Moments,
    Period,
    Polytope,
    Product,
    Wasserstein,
)

FEATURES = (
    "integer",  # some entries of x are whole
    "open",  # some entries of x have no bound on one side, or on either
    "constraints",
    "equality",
    "Gx",
    "D",
    "free",  # some entries of y have no bounds
    "incomplete",  # some rows have no priced slack, so the problem may be infeasible
    "gainful",  # some costs of y are negative, so the problem may be unbounded
    "periods",
    "linking",
)


def some_features(rng, without=()):
    return {name for name in FEATURES if rng.random() < 0.35} - set(without)


def random_problem(rng, features, xi=2):
    """A problem with these features, and `xi` uncertain numbers in each period."""
    n, m, k = rng.integers(1, 5), rng.integers(1, 5), rng.integers(1, 4)
    digits = rng.choice([0, 2])  # whole numbers make ties and degenerate vertices

    def draw(*shape, density=0.7):
        return np.round(1.5 * rng.normal(size=shape), digits) * (rng.random(shape) < density)

    def flags(feature, size, share=0.5):
        return (rng.random(size) < share) & (feature in features)

    equality = flags("equality", m)
    slack = np.hstack([np.eye(m), -np.eye(m)[:, equality]])
    slack = slack[:, ~flags("incomplete", slack.shape[1])]
    extra = slack.shape[1]
    free = flags("free", k)

    def recourse():
        d = np.where(flags("gainful", k), -1, 1) * abs(draw(k)) * np.where(free, 0.1, 1)
        data = {
            "d": np.append(d, rng.integers(4, 12, extra)),
            "e": draw(m) + 2.0 * ("incomplete" in features),
            "E": draw(m, n),
            "F": np.hstack([draw(m, k), slack]),
            "G": draw(m, xi),
        }
        if "Gx" in features:
            data["Gx"] = {int(rng.integers(n)): draw(m, xi, density=0.4) / 2}
        if "D" in features:
            data["D"] = draw(k + extra, xi, density=0.3) / 4
        return data

    data = recourse() | {
        "c": draw(n, density=0.9) + 0.5,
        "equality": equality,
        "integrality": flags("integer", n, 0.7),
        "x_bounds": (
            np.where(flags("open", n, 0.3), -np.inf, -rng.integers(2, size=n)),
            np.where(flags("open", n, 0.7), np.inf, rng.integers(2, 10, n) / 2),
        ),
        "y_bounds": (
            np.append(np.where(free, -np.inf, -rng.integers(2, size=k)), np.zeros(extra)),
            np.append(np.where(free | (rng.random(k) < 0.3), np.inf, 3), np.full(extra, np.inf)),
        ),
    }
    if "constraints" in features:
        A = draw(2, n)
        middle = A @ rng.integers(2, size=n)
        data["constraints"] = LinearConstraint(
            A, middle - rng.choice([0, 1, np.inf], 2), middle + rng.choice([0, 0.5, 2], 2)
        )
    count = int(rng.integers(2, 4)) if features & {"periods", "linking"} else 1
    if count > 1:
        data["periods"] = [
            Period(
                weight=rng.choice([0, 0.5, 1, 3]),
                **{name: value for name, value in recourse().items() if rng.random() < 0.4},
            )
            for _ in range(count)
        ]
    if "linking" in features:
        rows, tied = rng.integers(1, 3), np.arange(count) != rng.integers(count + 1)
        data["linking"] = Linking(
            F=draw(rows, count * (k + extra), density=0.4) * np.repeat(tied, k + extra),
            e=draw(rows) + 3,
            E=draw(rows, n),
            G=draw(rows, count * xi, density=0.2) * np.repeat(tied, xi),
            equality=flags("equality", rows, 0.3),
        )
    return data


def xi_size(data):
    return np.shape(data["G"])[1] * len(data.get("periods", [None]))


def random_weights(rng, count):
    weights = rng.integers(4, size=count) * 1.0
    weights[rng.integers(count)] += 1
    return weights


def random_empirical(rng, data, count=None):
    count = count or rng.integers(1, 7)
    return Empirical(
        rng.normal(size=(count, xi_size(data))).round(1),
        random_weights(rng, count),
        cvar_weight=rng.choice([0, 0, 0.4, 1]),
        cvar_level=rng.choice([0, 0.3, 0.8, 1]),
    )


def random_ball(rng, data, count=None, boxed=True):
    """Some samples lie on the faces of the support, and some of its sides have no length."""
    count, size = count or rng.integers(1, 4), xi_size(data)
    lower = -rng.choice([0, 0.5, 1.5], size)
    upper = rng.choice([0, 1, 1.5], size)
    return Wasserstein(
        np.clip(rng.normal(size=(count, size)).round(1), lower, upper),
        rng.choice([0.02, 0.3, 1, 20]),
        Box(lower, upper) if boxed else None,
        weights=random_weights(rng, count),
        scale=rng.choice([0.5, 1, 3], size),
    )


def random_budget(rng, size):
    groups = np.unique(rng.integers(rng.integers(1, 3), size=size), return_inverse=True)[1]
    down, up = rng.choice([0, 0.5, 1.5], (2, size))
    budget = rng.choice([0, 0.4, 1, 1.5, 2, 2.7], groups.max() + 1)
    return Budget(rng.normal(size=size).round(1) / 2, down, up, budget, groups=groups)


def random_polytope(rng, size):
    """A box with corners cut off, perhaps with a repeated row, an idle one or an equality."""
    inside, cuts = rng.uniform(-0.5, 0.5, size).round(1), rng.integers(-2, 3, (2, size))
    A = np.vstack([np.eye(size), -np.eye(size), cuts, -cuts[:1], 2 * cuts[1:]])
    room = np.append(rng.choice([0, 0.7, 1.2], 2 * size), rng.choice([0, 0.3, 0.8, 30], 4))
    room[-1] = 2 * room[-3]
    if rng.random() < 0.3:
        room[[-4, -2]] = 0
    return Polytope(A, A @ inside + room)


def random_points(rng, size, kind):
    """A "box", "budget", "polytope" or "product", whose sets need not end where periods do."""
    if kind == "product":
        first = rng.integers(1, size)
        kinds = rng.choice(["box", "budget", "polytope"], 2)
        return Product(list(map(random_points, [rng] * 2, [first, size - first], kinds)))
    if kind == "box":
        return Box(-rng.choice([0, 0.5, 1.5], size), rng.choice([0, 1, 1.5], size))
    return {"budget": random_budget, "polytope": random_polytope}[kind](rng, size)


def random_robust(rng, kind, features=()):
    """A problem with these features and some others, and a set of at most four coordinates."""
    features = some_features(rng, without=["D"]) | set(features)
    data = {"G": np.zeros((1, 5))}
    while not 2 <= xi_size(data) <= 4:
        data = random_problem(rng, features, rng.integers(1, 5))
    return data, random_points(rng, xi_size(data), kind)


def random_mean(rng, support):
    """A mean on a corner, on an edge or inside."""
    points = corners(support)
    chosen = points[rng.integers(len(points), size=rng.choice([1, 2, 3, 8, 8, 8]))]
    return MeanSupport(rng.dirichlet(np.ones(len(chosen))) @ chosen, support)


def with_binding_links(rng, data):
    """Make the linking rows inequalities that cap some y and are often tight."""
    link = data["linking"]
    e = rng.choice([0.5, 2, 5], len(link.e))
    F = np.where(rng.random(link.F.shape) < 0.8, -abs(link.F), link.F)
    return data | {"linking": replace(link, F=F, e=e, equality=np.zeros(len(e), bool))}


def rescaled(data, rows=1.0, costs=1.0, y=1.0):
    """The same problem with its recourse rows, its costs and the unit of y multiplied."""
    rows = np.broadcast_to(rows, len(data["F"]))[:, None]
    y = np.broadcast_to(y, len(data["d"]))
    factors = {"d": costs * y, "D": costs * y[:, None], "F": rows * y}
    factors |= {"e": rows[:, 0], "E": rows, "G": rows}

    def changes(fields):
        new = {
            k: f * np.asarray(fields[k]) for k, f in factors.items() if fields.get(k) is not None
        }
        if fields.get("Gx"):
            new["Gx"] = {j: rows * np.asarray(matrix) for j, matrix in fields["Gx"].items()}
        return new

    new = data | changes(data) | {"c": costs * np.asarray(data["c"])}
    new["y_bounds"] = tuple(np.asarray(side) / y for side in data.get("y_bounds", (0, np.inf)))
    if "periods" in data:
        new["periods"] = [replace(period, **changes(vars(period))) for period in data["periods"]]
    if "linking" in data:
        link = data["linking"]
        new["linking"] = replace(link, F=link.F * np.tile(y, len(data["periods"])))
    return new


def random_moments(rng, size, kind):
    """A covariance that may be singular, in a "box", a "polytope" or "none"."""
    factor = rng.normal(size=(size, rng.integers(1, size + 2))).round(1) * rng.choice([0.2, 0.7])
    if kind == "none":
        return Moments(rng.normal(size=size).round(1), factor @ factor.T)
    support = random_points(rng, size, kind)
    return Moments(random_mean(rng, support).mean, factor @ factor.T, support)

"""The extensive form in Pyomo, and its days as scenarios for mpi-sppy.

Rows are handed over as `LinearExpression`, which Pyomo's manual gives as its fastest way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from gridhedge.bench.peers.hour import Hour
from gridhedge.formulations.model.two_stage import TwoStage
from gridhedge.formulations.runtime.clock import Clock
from gridhedge.kernels.base.arrays import Floats, Sparse


def model_of(problem: TwoStage, samples: Floats) -> Any:
    """All samples have the same weight."""
    import pyomo.environ as pyo
    from pyomo.core.expr.numeric_expr import LinearExpression

    hour, first, model = Hour(problem), problem.first_stage, pyo.ConcreteModel()
    xi, (lower, upper) = hour.points(samples), (side.tolist() for side in problem.y_bounds)
    model.x = pyo.Var(
        range(len(first.c)),
        domain=lambda _, j: pyo.Integers if first.integer[j] else pyo.Reals,
        bounds=lambda _, j: (float(first.lower[j]), float(first.upper[j])),
    )
    model.y = pyo.Var(
        range(len(xi)), range(len(lower)), bounds=lambda _, t, j: (lower[j], upper[j])
    )
    x, flat = list(model.x.values()), list(model.y.values())
    y = [flat[start : start + len(lower)] for start in range(0, len(flat), len(lower))]
    on_y, columns = hour.F.tolil().data, hour.F.tolil().rows
    on_x, rhs = hour.on_x(xi).tolist(), hour.rhs(xi)
    spans = [slice(*ends) for ends in zip(hour.x_start, hour.x_start[1:], strict=False)]
    entries = [[x[j] for j in hour.x_column[span]] for span in spans]

    def row(_: Any, t: int, i: int) -> Any:
        terms = [y[t][j] for j in columns[i]] + entries[i]
        body = LinearExpression(linear_coefs=on_y[i] + on_x[t][spans[i]], linear_vars=terms)
        return (body, rhs.item(t, i)) if problem.equality[i] else (rhs.item(t, i), body, None)

    model.rows = pyo.Constraint(range(len(xi)), range(len(spans)), rule=row)
    paid = np.flatnonzero(hour.d)
    costs = np.outer(hour.weights(len(samples)), hour.d[paid]).ravel().tolist()
    model.invested = pyo.Expression(
        expr=LinearExpression(linear_coefs=first.c.tolist(), linear_vars=x)
    )
    operated = LinearExpression(linear_coefs=costs, linear_vars=[own[j] for own in y for j in paid])
    model.cost = pyo.Objective(expr=model.invested + operated)
    return model


def matrices(problem: TwoStage, samples: Floats) -> Any:
    """Build the model and compile it to arrays, with the collector paused as Pyomo advises."""
    from pyomo.common.gc_manager import PauseGC
    from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

    with PauseGC():
        return LinearStandardFormCompiler().write(
            model_of(problem, samples), format="MIXED_STANDARD_FORM"
        )


def kernel_matrices(problem: TwoStage, samples: Floats) -> tuple[Sparse, Floats, Floats]:
    """The same in `pyomo.kernel`, whose matrix constraint takes the rows from SciPy as they are."""
    import pyomo.kernel as pmo
    from pyomo.common.gc_manager import PauseGC
    from pyomo.core.expr.numeric_expr import LinearExpression

    hour, first = Hour(problem), problem.first_stage
    count, m = len(xi := hour.points(samples)), len(hour.e)
    starts = np.append(0, np.tile(np.diff(hour.x_start), count).cumsum())
    entries = hour.on_x(xi).ravel(), np.tile(hour.x_column, count), starts
    on_x = sparse.csr_array(entries, (count * m, len(first.c)))
    A = sparse.hstack([on_x, sparse.kron(sparse.eye_array(count), hour.F, "csr")], format="csr")
    cost = np.append(first.c, np.outer(hour.weights(len(samples)), hour.d))
    rhs, bounds = hour.rhs(xi).ravel(), np.transpose(problem.y_bounds).tolist()
    with PauseGC():
        model = pmo.block()
        z = [pmo.variable(domain=pmo.Binary) for _ in first.c]
        z += [pmo.variable(lb=lower, ub=upper) for lower, upper in bounds * count]
        model.z, paid = pmo.variable_list(z), np.flatnonzero(cost)
        upper = np.where(np.tile(problem.equality, count), rhs, np.inf)
        model.rows = pmo.matrix_constraint(sparse.csr_matrix(A), lb=rhs, ub=upper, x=z)
        terms = {"linear_coefs": cost[paid].tolist(), "linear_vars": [z[j] for j in paid]}
        model.cost = pmo.objective(LinearExpression(**terms))
    return sparse.csr_array(model.rows.A), model.rows.lb, cost


class Scenarios:
    """mpi-sppy in one process. Its hub and spokes would need three, and so three threads."""

    def __init__(self, problem: TwoStage, samples: Floats, gap: float, threads: int) -> None:
        import mpisppy.utils.sputils
        import pyomo.environ  # noqa: F401

        self.problem, self.samples, self.gap, self.threads = problem, samples, gap, threads
        self._attach = mpisppy.utils.sputils.attach_root_node
        self.names = [f"day{k}" for k in range(len(samples))]

    def _day(self, name: str) -> Any:
        model = model_of(self.problem, self.samples[[self.names.index(name)]])
        self._attach(model, model.invested, [model.x])
        model._mpisppy_probability = 1 / len(self.samples)
        return model

    def extensive(self, clock: Clock) -> tuple[float, float]:
        from mpisppy.opt.ef import ExtensiveForm

        form = ExtensiveForm({"solver": "appsi_highs"}, self.names, self._day)
        options = {"mip_rel_gap": self.gap, "threads": self.threads, "time_limit": clock.left()}
        form.solver.options.update(options)
        found = form.solver.solve(form.ef, load_solutions=False).problem
        return found.lower_bound, found.upper_bound

    def l_shaped(self, clock: Clock, cost_of: Callable[[Floats], float]) -> tuple[float, float]:
        """The method has no upper bound of its own, so `cost_of` gives one for each plan."""
        from mpisppy.opt.lshaped import LShapedMethod

        bounds, gap = [-math.inf, math.inf], self.gap

        class Closing:
            def __init__(self, method: Any, *_: Any) -> None:
                self.method = method

            def convergence_value(self) -> None:
                x = np.round([own.value or 0.0 for own in self.method.root_vars])
                bounds[:] = max(bounds[0], self.method._LShaped_bound), min(bounds[1], cost_of(x))

            def is_converged(self) -> bool:
                return bounds[1] - bounds[0] <= gap * abs(bounds[1]) or clock.left() == 0

        options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 10**6}
        settings = {
            "root_solver_options": {"mip_rel_gap": gap / 2, "threads": self.threads},
            "sp_solver_options": {"threads": self.threads},
            "verbose": False,
        }
        LShapedMethod(options | settings, self.names, self._day).lshaped_algorithm(Closing)
        return bounds[0], bounds[1]

"""The user's model as active learning runs it: at given values of the random variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.errors import require
from jaxrel.core.kernel import Kernel
from jaxrel.reliability.costly.solvers.runs import by_name
from jaxrel.reliability.costly.surrogates.covariance import Inputs
from jaxrel.reliability.external import External
from jaxrel.reliability.problem import Problem, evaluate
from jaxrel.reliability.watch import raise_if_ended, watched_solvers
from jaxrel.variables.draws import Draws
from jaxrel.variables.vector import Values

_MAX_FAILED = 0.5  # of the runs of a JAX function, as for a solver by default


@Kernel
def _values(problem: Problem, values: Values) -> Array:
    return jax.vmap(lambda one: evaluate(problem.function, one | problem.variables.constants))(values)


@Kernel
def _value_and_gradient(problem: Problem, values: Values) -> tuple[Array, Values]:
    return problem.value_and_gradient_in_values(values)


class CostlyModel:
    """Runs a problem's function. A solver is called directly, so that nothing is rounded or compiled."""

    def __init__(self, problem: Problem) -> None:
        x = problem.variables
        has_draws = any(isinstance(one, Draws) for one in x.marginals.values())
        require(not has_draws, "active_learning cannot take Draws: fit distributions to them")
        self.problem = problem
        self.shapes = {name: x.marginals[name].shape for name in x.layout}
        self.constants = {name: np.asarray(value, float) for name, value in x.constants.items()}
        self.solvers = watched_solvers()
        function = problem.function.function
        self.runner = function.runner if isinstance(function, External) else None
        self.journal = self.runner.journal if self.runner else None
        self.batch = max((runner.workers for runner in self.solvers), default=1)
        self.max_failed = min((runner.max_failed for runner in self.solvers), default=_MAX_FAILED)
        self.has_gradients = not problem.is_external and problem.has_gradient()

    def __call__(self, values: Inputs) -> tuple[np.ndarray, Inputs]:
        """g and its gradient at each row; NaN where they are not known."""
        unknown = np.full_like(values, np.nan)
        if self.runner is not None:
            shapes, tally = self.solvers[self.runner]
            return self.runner.run(shapes, self._rows(values), tally), unknown
        if self.solvers:
            g = np.asarray(_values(self.problem, self._for_jax(values)), float)
            raise_if_ended()
            return g, unknown
        g, gradients = zip(*map(self._one, values), strict=True)
        return np.array(g), np.array(gradients)

    def by_name(self, values: Inputs) -> dict[str, np.ndarray]:
        return by_name(self.shapes, values)

    def in_journal(self, values: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """Which of these points the journal has, and g there."""
        assert self.journal is not None
        return self.journal.look_up(self._rows(values))

    def _for_jax(self, values: Inputs) -> dict[str, np.ndarray]:
        return by_name(self.shapes, values.astype(jnp.result_type(float)))

    def _one(self, row: np.ndarray) -> tuple[float, np.ndarray]:
        values = self._for_jax(row[None])
        if not self.has_gradients:
            return float(np.asarray(_values(self.problem, values))[0]), np.nan * row
        g, parts = _value_and_gradient(self.problem, {name: np.asarray(v[0]) for name, v in values.items()})
        gradient = np.concatenate([np.asarray(parts[name], float).ravel() for name in self.shapes])
        return float(g), gradient if gradient.any() else np.nan * row  # a plateau says nothing of its edge

    def _rows(self, values: Inputs) -> np.ndarray:
        """As a solver takes them: with the constants, and in the order of the names."""
        constants = {name: np.tile(value.ravel(), (len(values), 1)) for name, value in self.constants.items()}
        parts = by_name(self.shapes, values) | constants
        return np.hstack(
            [
                parts[name].reshape(len(values), np.prod(parts[name].shape[1:], dtype=int))
                for name in sorted(parts)
            ]
        )

    def other_runs(self, used: Inputs, wanted: Inputs) -> tuple[Inputs, np.ndarray]:
        """The journal's runs with these constants, besides those `used` and `wanted`.

        There are none while it has all that is `wanted`: a second call then repeats the first.
        """
        if self.journal is None or self.journal.shapes is None or self.in_journal(wanted)[0].all():
            return used[:0], np.zeros(0)
        rows, g = self.journal.runs()
        parts = by_name(self.journal.shapes, rows)
        values = np.hstack(
            [parts[name].reshape(len(rows), int(np.prod(shape))) for name, shape in self.shapes.items()]
        )
        taken = {row.tobytes() for row in np.vstack([used, wanted]) + 0.0}
        kept = np.array([row.tobytes() not in taken for row in values], bool)
        for name, value in self.constants.items():
            kept &= (parts[name] == value).reshape(len(rows), value.size).all(1)
        return values[kept], g[kept]

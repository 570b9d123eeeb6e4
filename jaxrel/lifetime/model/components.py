"""The parts of a structure that deteriorate."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxrel.core.errors import InputError, is_traced, require, require_count, unknown
from jaxrel.core.fingerprint import Fingerprint
from jaxrel.core.special import as_float
from jaxrel.deterioration import Chloride, WallLoss
from jaxrel.deterioration.law import Law, UserLaw
from jaxrel.deterioration.mixed import WHICH_LAW, MixedLaws
from jaxrel.deterioration.process import Process
from jaxrel.deterioration.reserve import RESERVE, WithReserve
from jaxrel.lifetime.model.ties import Tie, ties_of, without_pairs
from jaxrel.variables import Marginal, Occasional
from jaxrel.variables.field import matrix_as_layer
from jaxrel.variables.spread import spread_over
from jaxrel.variables.vector import Correlation, Extended, RandomVector, Values

MAX_COMPONENTS = 5000
_EVEN = 0.5  # a chance that needs no help to be sampled


class Components(eqx.Module):
    """Components that deteriorate by one law, each with its own draw of the variables.

    Args:
        names: Their names; or a count, which names them 1, 2, ...
        law: A `Law`, or a function `damage(v, age)` of one component's variables and its age in years.
        variables: Distributions or constants by name, in the law's units. A parameter is one number, or an
            array with one for each component.
        correlation: By variable, its dependence among the components: a number, `Groups`, a `Field`, a
            list of those, or a matrix. By a pair of names, the correlation of two variables of one component.
        normal_correlation: The same, for the variables' standard normals.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    law: Law
    # What all components have alike is held once, with length 1: engines see that even under `grad`.
    variables: RandomVector
    ties: tuple[Tie, ...]
    fingerprint: Fingerprint | None  # of the user's code in the whole system, once that is being analysed

    def __init__(
        self,
        names: int | Sequence[str | int],
        law: Law | Callable[[Values, Array], Array],
        variables: Mapping[str, Marginal | ArrayLike],
        correlation: Correlation | None = None,
        *,
        normal_correlation: Correlation | None = None,
    ) -> None:
        count = names if isinstance(names, int) else len(names)
        require_count("the number of components", count, 1, MAX_COMPONENTS)
        self.names = tuple(map(str, range(1, count + 1) if isinstance(names, int) else names))
        name, times = Counter(self.names).most_common(1)[0]
        require(times == 1, f"component {name!r} is named twice")
        self.law = law if isinstance(law, Law) else UserLaw(law)
        self.law.check(variables)
        self.fingerprint = None
        for given in (correlation, normal_correlation):
            require(isinstance(given, Mapping | None), "correlation must be a dict such as {'log_c': 0.5}")
        dependence = {**(correlation or {}), **(normal_correlation or {})}

        def alike(name: str) -> bool:
            return _single(variables[name]) and _single(dependence.get(name, 0))

        spread = {name: spread_over(name, v, 1 if alike(name) else count) for name, v in variables.items()}
        among = [
            {name: matrix_as_layer(value) for name, value in without_pairs(given).items()}
            for given in (correlation, normal_correlation)
        ]
        self.variables = RandomVector(spread, among[0], normal_correlation=among[1])
        self.ties = ties_of(self.variables, correlation, normal_correlation)
        require(
            not (self.ties and isinstance(law, Process)),
            "two variables of a random process cannot be correlated",
        )
        require(
            len(self.random) > 0 or isinstance(law, Process),
            "the components need at least one random variable",
        )
        try:  # so that a wrong name is reported here, and not from inside an engine
            jax.eval_shape(lambda: self.law.try_out(self.values(jnp.zeros(len(self.random)), 0)))
        except KeyError as error:
            raise InputError(
                f"the law asks for an {unknown('variable', error.args[0], variables)}"
            ) from error

    @property
    def random(self) -> tuple[str, ...]:
        """The names of the random variables, in the order of their normals."""
        return tuple(self.variables.layout)

    @property
    def shared_layout(self) -> dict[str, slice]:
        """Where each variable's common factors lie among all of them."""
        layout = self.variables.shared_layout
        start = min((part.start for part in layout.values()), default=0)
        return {name: slice(part.start - start, part.stop - start) for name, part in layout.items()}

    @property
    def shared_count(self) -> int:
        """The number of common factors."""
        return sum(factors.count for factors in self.variables.factors.values())

    @property
    def own_share(self) -> Float[Array, "random components"]:
        """The standard deviation of each variable's residual: what its normal keeps, given the common
        factors.
        """
        return self._stack({name: factors.own for name, factors in self.variables.factors.items()}, 1)

    def common(self, shared: Float[Array, " shared"]) -> Float[Array, "random components"]:
        """The mean of each variable's normal, given the common factors.

        Args:
            shared: The common factors, as standard normals.

        Returns:
            The means, over the random variables and then the components.
        """
        factors = self.variables.factors
        return self._stack(
            {name: factors[name].common(shared[s]) for name, s in self.shared_layout.items()}, 0
        )

    def _stack(self, rows: Mapping[str, Array], default: float) -> Array:
        """A row for each random variable, over all components; `default` where `rows` has none."""
        full = [jnp.broadcast_to(as_float(rows.get(n, default)), len(self.names)) for n in self.random]
        return jnp.stack(full) if full else jnp.zeros((0, len(self.names)))

    def values(self, normals: Float[Array, "random *some"], index: Int[ArrayLike, "*some"]) -> Values:
        """The physical values of some components.

        Args:
            normals: The standard normals of their random variables, along the first axis.
            index: The numbers of the components.

        Returns:
            All their variables by name, the constants too.
        """

        def pick(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[index], tree)

        marginals = self.variables.marginals
        by_name = {name: normals[k] for k, name in enumerate(self.random)}
        by_name |= {tie.follower: tie.mixed(by_name, pick(tie.correlation)) for tie in self.ties}
        random = {name: pick(marginals[name]).from_normal(normal) for name, normal in by_name.items()}
        return random | {
            n: jnp.broadcast_to(c, normals.shape[1:]) for n, c in pick(self.variables.constants).items()
        }

    def with_reserve(self, years: Marginal | ArrayLike, correlation: Any = None) -> "Components":
        """The same components, in members that hold for some years after a crack has gone through the wall.

        Inspections see such a crack at once. A component counts as failed only when it severs its member.
        A corroded wall has no reserve.

        Args:
            years: A distribution or a constant, with one parameter or one for each component. Each crack
                draws its own.
            correlation: Its dependence among the components, as for any variable.

        Returns:
            The components with that reserve.
        """
        require(not isinstance(self.law, Process), "a random process takes no reserve")
        require(RESERVE not in self.variables.names, "these components have a reserve already")
        laws = self.law.laws if isinstance(self.law, MixedLaws) else (self.law,)
        held = tuple(one if isinstance(one, WallLoss | Chloride) else WithReserve(one) for one in laws)
        require(
            any(isinstance(one, WithReserve) for one in held), "a reserve is for cracks, and here are none"
        )
        law = replace(self.law, laws=held) if isinstance(self.law, MixedLaws) else held[0]

        count = (
            1 if _single(years) and _single(0 if correlation is None else correlation) else len(self.names)
        )
        among = None if correlation is None else {RESERVE: matrix_as_layer(correlation)}
        own = RandomVector({RESERVE: spread_over("reserve", years, count)}, among)
        require(own.constants.get(RESERVE, 0) >= 0, "the reserve must not be negative")
        variables = Extended(self.variables, own.marginals, own.constants)
        variables = eqx.tree_at(lambda old: old.factors, variables, variables.factors | own.factors)
        return eqx.tree_at(lambda old: (old.law, old.variables), self, (law, variables))

    def kinds(self) -> np.ndarray:
        """A number for each component, equal where two have the same distributions and dependence."""
        count = len(self.names)
        differing = [leaf for leaf in jax.tree.leaves(self.variables) if leaf.shape[-1:] == (count,)]
        if is_traced(differing):
            return np.arange(count)
        columns = np.concatenate(
            [np.zeros((1, count)), *(np.reshape(leaf, (-1, count)) for leaf in differing)]
        )
        return np.unique(columns, axis=1, return_inverse=True)[1].ravel()


def _single(value: Any) -> bool:
    """Whether `value` is the same for all components."""
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


def declared(components: Components, component: int | None = None) -> dict[str, str | None]:
    """The variables as the user named them, each with the random one that it follows or else None.

    With several laws they are those of one `component`, or by default of any.
    """
    law = components.law
    if not isinstance(law, MixedLaws):
        return {
            name: name if name in components.variables.marginals else None
            for name in components.variables.names
        }
    chosen = law.recipes if component is None else [law.recipes[law.of_component[component]]]
    return {recipe.name: recipe.normal for recipes in chosen for recipe in recipes}


def law_of(components: Components, component: int) -> Law:
    """The law that this component follows, where there may be several."""
    law = components.law
    return law.laws[law.of_component[component]] if isinstance(law, MixedLaws) else law


def declared_random(components: Components) -> list[str]:
    """The random variables, as the user named them."""
    return [name for name, follows in declared(components).items() if follows is not None]


def rare_chances(components: Components) -> dict[int, Float[Array, " components"]]:
    """By the number of each random variable that is `Occasional`: its chance, where that is rare and its own.

    Elsewhere the chance is given as one half.
    """
    law = components.law
    variables = components.variables
    found: list[tuple[str, Array]] = [
        (name, marginal.chance)
        for name, marginal in variables.marginals.items()
        if isinstance(marginal, Occasional)
    ]
    for number, recipes in enumerate(law.recipes if isinstance(law, MixedLaws) else ()):
        for recipe in recipes:
            given = recipe.given(variables.constants)
            if recipe.normal is not None and isinstance(given, Occasional):
                found.append(
                    (recipe.normal, jnp.where(variables.constants[WHICH_LAW] == number, given.chance, _EVEN))
                )
    chances: dict[int, Array] = {}
    for name, chance in found:
        number = components.random.index(name)
        rare = (components.own_share[number] == 1) & (chance > 0) & (chance < _EVEN)
        chances[number] = jnp.where(rare, chance, chances.get(number, _EVEN))
    return chances

"""Named random variables as a function of independent standard normals."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core.errors import InputError, first_few, require, unknown
from jaxrel.core.noise import standard_normal
from jaxrel.core.special import as_float
from jaxrel.variables.conditional import Conditional
from jaxrel.variables.draws import Draws
from jaxrel.variables.factors import Factors, Groups, shared_factors
from jaxrel.variables.field import field_factors, has_field
from jaxrel.variables.marginal import Marginal, is_discrete, parameter
from jaxrel.variables.pairs import Copula, Pair, Paired, PairedSets, by_copula, pair_all, pair_up
from jaxrel.variables.tabulated import as_marginal

Values = dict[str, Any]  # arrays, and for joint `Draws` a dict of them
Correlation = Mapping[Any, Any]


class RandomVector(eqx.Module):
    """Random variables by name, with their dependence.

    Each kind of correlation maps

    - a pair of names to a number;
    - the name of an array to a number: its elements are equi-correlated through one common factor;
    - the name of an array to `Groups` or a `Field`, to a list of those and numbers as layers, or to a matrix.

    Each may also be one matrix over all the random variables, in their order and without the constants. An
    array counts with each of its elements. A pandas table is matched by its labels.

    Args:
        variables: Distributions by name, in any consistent units. A plain number or array is a constant. A
            frozen SciPy distribution works too, as does any with `icdf` and `cdf`, such as NumPyro's.
        correlation: That of the variables themselves.
        normal_correlation: That of their standard normals; for lognormals, of their logarithms.
        rank_correlation: Spearman's, with a normal copula.
        copula: From a tuple of names, or the name of an array, to a copula such as `ClaytonCopula`.

    Raises:
        InputError: If a variable is wrong, or the correlations cannot hold together.
    """

    marginals: dict[str, Marginal]
    constants: Values
    factors: dict[str, Factors]
    paired: PairedSets | None
    names: tuple[str, ...] = eqx.field(static=True)  # as given: JAX sorts a dict's keys

    def __init__(
        self,
        variables: Mapping[str, Marginal | ArrayLike],
        correlation: Correlation | ArrayLike | None = None,
        *,
        normal_correlation: Correlation | ArrayLike | None = None,
        rank_correlation: Correlation | ArrayLike | None = None,
        copula: Mapping[Any, Copula] | None = None,
    ) -> None:
        require(isinstance(variables, Mapping), "RandomVector takes a dict from names to distributions")
        require(all(isinstance(name, str) for name in variables), "RandomVector: names must be strings")
        self.names = tuple(variables)
        variables = {name: as_marginal(value, repr(name)) for name, value in variables.items()}
        self.marginals = {name: v for name, v in variables.items() if isinstance(v, Marginal)}
        self.constants = {
            name: parameter(self, f"{name!r}, which is no distribution,", value)
            for name, value in variables.items()
            if name not in self.marginals
        }
        shapes: Values = {}
        for name in self.names:
            if isinstance(marginal := self.marginals.get(name), Conditional):
                self.marginals[name] = marginal.shaped(name, shapes)
            shapes[name] = _shape_of(self.constants[name] if marginal is None else self.marginals[name])
        kinds = [(correlation, True), (normal_correlation, False)]
        if rank_correlation is not None:
            from jaxrel.variables.ranks import normal_of_ranks

            kinds.append((normal_of_ranks(rank_correlation, self.marginals), False))
        self.factors, paired = _dependence(self.marginals, kinds)
        self.paired = _with_copulas(paired, {} if copula is None else copula, self.marginals, self.factors)
        for name in self.dependent:
            require(
                not isinstance(self.marginals[name], Draws),
                f"the draws {name!r} hold their own dependence, and can have no other",
            )

    @property
    def dependent(self) -> set[str]:
        """The names of the variables that have a correlation or a copula."""
        return {*self.factors, *(self.paired.names if self.paired else ())}

    @property
    def layout(self) -> dict[str, slice]:
        """Where each variable's own normals lie in the standard normal vector. The common factors follow."""
        sizes = {name: math.prod(self.marginals[name].shape) for name in self.names if name in self.marginals}
        return _end_to_end(sizes, 0)

    @property
    def shared_layout(self) -> dict[str, slice]:
        """Where the common factors of each variable's elements lie."""
        start = sum(math.prod(marginal.shape) for marginal in self.marginals.values())
        return _end_to_end(
            {name: self.factors[name].count for name in self.names if name in self.factors}, start
        )

    @property
    def dimension(self) -> int:
        """The number of independent standard normals."""
        return sum(part.stop - part.start for part in (*self.layout.values(), *self.shared_layout.values()))

    @property
    def shapes(self) -> Values:
        """The shape and the float type of each value in one sample."""
        parts = self.marginals | self.constants
        return {name: _shape_of(parts[name]) for name in self.names}

    def from_normal(self, u: Float[Array, " dimension"]) -> Values:
        """One sample's physical values.

        Args:
            u: Its `dimension` independent standard normals.

        Returns:
            The values by name, the constants too.

        Raises:
            InputError: If `u` has another length.
        """
        return self.physical(self.normals(u))

    def normals(self, u: Float[Array, " dimension"]) -> Values:
        """Each variable's standard normal, after the correlations are mixed in.

        Args:
            u: One sample's independent standard normals.

        Returns:
            The normals by name.

        Raises:
            InputError: If `u` has another length.
        """
        u = as_float(u)
        require(
            u.shape == (self.dimension,), f"expected {self.dimension} standard normals, not shape {u.shape}"
        )
        normals = {name: u[part].reshape(self.marginals[name].shape) for name, part in self.layout.items()}
        for name, part in self.shared_layout.items():
            normals[name] = self.factors[name](u[part], normals[name])
        if self.paired is not None:
            normals |= self.paired(normals)
        return normals

    def physical(self, normals: Values, known: Values | None = None) -> Values:
        """The values at which the variables have given standard normals.

        Args:
            normals: By name, as `normals` gives them.
            known: Values that are taken as they are, by name.

        Returns:
            The values by name, the constants too.
        """
        values: Values = {}
        known = self.constants | (known or {})
        for name in self.names:
            marginal = None if name in known else self.marginals[name]
            if isinstance(marginal, Conditional):
                marginal = marginal.given(name, values)
            values[name] = known[name] if marginal is None else marginal.from_normal(normals[name])
        return values

    def sample(self, key: Array, count: int) -> Values:
        """Independent samples.

        Args:
            key: From `jax.random.key(seed)`.
            count: How many.

        Returns:
            The values by name, with the samples along their first axis.
        """
        return jax.vmap(self.from_normal)(standard_normal(key, (count, self.dimension)))


class Extended(RandomVector):
    """The variables of `vector` with their dependence, followed by `more` that are independent, and
    `constants`.
    """

    def __init__(
        self, vector: RandomVector, more: Mapping[str, Marginal], constants: Values | None = None
    ) -> None:
        self.names = (*vector.names, *more, *(constants or {}))
        self.marginals = {**vector.marginals, **more}
        self.constants = vector.constants | (constants or {})
        self.factors = vector.factors
        self.paired = vector.paired


def _shape_of(variable: Any) -> Any:
    """The shape and the float type of its value in one sample."""
    if isinstance(variable, Draws):
        return jax.tree.map(
            lambda draws: _shape_of(jax.ShapeDtypeStruct(draws.shape[1:], draws.dtype)), variable.values
        )
    return jax.ShapeDtypeStruct(variable.shape, jnp.result_type(float))


def flattened(values: Values) -> Values:
    """With the columns of joint draws under names such as `fit/a`."""
    nested = {name: value for name, value in values.items() if isinstance(value, dict)}
    columns = {f"{name}/{column}": value for name, joint in nested.items() for column, value in joint.items()}
    return {name: value for name, value in values.items() if name not in nested} | columns


def _end_to_end(sizes: Mapping[str, int], start: int) -> dict[str, slice]:
    parts = {}
    for name, size in sizes.items():
        parts[name] = slice(start, start + size)
        start = start + size
    return parts


def as_layers(value: Any) -> list[Groups] | None:
    """`value` as layers of common factors, or None when it is a matrix."""
    if isinstance(value, list | tuple) and any(isinstance(layer, Groups) for layer in value):
        return [layer if isinstance(layer, Groups) else Groups(None, layer) for layer in value]
    if isinstance(value, Groups):
        return [value]
    return None if jnp.ndim(as_float(value)) == 2 else [Groups(None, value)]


def _dependence(
    marginals: Mapping[str, Marginal], kinds: Sequence[tuple[Any, bool]]
) -> tuple[dict[str, Factors], Paired | None]:
    """From each kind of correlation as it was given, with whether it is that of the physical variables."""
    factors = {}
    pairs = []
    seen = set()
    present = [(given, physical) for given, physical in kinds if given is not None]
    for given, physical in present:
        if not isinstance(given, Mapping):
            require(len(present) == 1, "a whole matrix holds every correlation: give no other beside it")
            return {}, pair_all(given, marginals, physical=physical)
        for key, value in given.items():
            names = key if isinstance(key, tuple) else (key,)
            for name in names:
                require(name in marginals, f"correlation: {unknown('random variable', name, marginals)}")
            if isinstance(key, tuple) and (len(key) != 2 or key[0] == key[1]):
                raise InputError(f"correlation: {key!r} is not a pair of two different names")
            require(frozenset(names) not in seen, f"the correlation of {key!r} is given twice")
            seen.add(frozenset(names))
            if len(names) == 1 and has_field(value):
                factors[key] = field_factors(key, marginals[key], value, physical=physical)
            elif len(names) == 1 and (layers := as_layers(value)):
                factors[key] = shared_factors(key, marginals[key], layers, physical=physical)
            else:
                pairs.append(Pair(names[0], names[-1], as_float(value), physical))
    paired = pair_up(pairs, marginals) if pairs else None
    for name in paired.names if paired else ():
        require(
            name not in factors, f"{name!r} has common factors and is in a pair: give it a matrix instead"
        )
    return factors, paired


def _with_copulas(
    paired: Paired | None, copulas: Any, marginals: Mapping[str, Marginal], factors: Mapping[str, Factors]
) -> PairedSets | None:
    require(
        isinstance(copulas, Mapping), "copula must be a dict such as {('r', 's'): ClaytonCopula(tau=0.5)}"
    )
    sets = [paired] if paired else []
    sets += [by_copula(key, copula, marginals) for key, copula in copulas.items()]
    names = [*factors, *(name for one in sets for name in one.names)]
    for name in names if copulas else ():
        require(names.count(name) == 1, f"{name!r} is in a copula, so it can have no other dependence")
    return PairedSets(tuple(sets)) if sets else None


def require_continuous(x: RandomVector) -> None:
    """Refuse discrete variables, on behalf of the methods that rest on a design point."""
    names = [repr(name) for name, marginal in x.marginals.items() if is_discrete(marginal)]
    require(
        not names,
        f"FORM cannot take the discrete {first_few(names)}: g has no slope in such a variable. Use "
        "failure_probability; or give each value as a constant, and add the probabilities with their chances",
    )


def discrete_normals(x: RandomVector) -> np.ndarray:
    """Which of the standard normals decide a discrete variable, and nothing else."""
    marked = np.zeros(x.dimension, bool)
    for name, part in x.layout.items():
        marked[part] = is_discrete(x.marginals[name]) and name not in x.dependent
    return marked


def scored_parameters(x: RandomVector) -> dict[str, list[Any]]:
    """By variable, the leaves in which the score gives the derivative of a probability."""
    independent = {name: one for name, one in x.marginals.items() if name not in x.dependent}
    return {
        name: jax.tree.leaves([getattr(one, field) for field in one._scored])
        for name, one in independent.items()
    }


def normal_moments(x: RandomVector, u: Float[Array, "dimension samples"], weight: Array) -> Array:
    """The sums of weight^(1, 2) times z^(0 to 4), for the normal z of each element of each variable."""
    normals = u if not x.dependent else jax.vmap(partial(_flat_normals, x), 1, 1)(u)
    powers = jnp.stack([jnp.ones_like(normals), normals, normals**2, normals**3, normals**4])
    return jnp.matmul(powers, jnp.stack([weight, weight**2], axis=1), precision="highest")


def _flat_normals(x: RandomVector, u: Array) -> Array:
    normals = x.normals(u)
    return jnp.concatenate([normals[name].ravel() for name in x.layout])

"""A system with the fingerprint of what its user-written parts compute today. See `core.fingerprint`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrel.core.errors import InputError
from jaxrel.core.fingerprint import fingerprint, holds_user_code
from jaxrel.core.special import as_float
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.system import System, dimension, values_of
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.observations import Condition, Method, Outcome
from jaxrel.variables import Marginal, RandomVector
from jaxrel.variables.vector import Values


def fingerprinted(system: System) -> System:
    """Every kernel that is given the result, or its components, follows a constant that has changed."""
    if not holds_user_code(system):
        return system
    mark = fingerprint(_use_user_code, system)
    return eqx.tree_at(lambda s: s.components.fingerprint, system, mark, is_leaf=lambda node: node is None)


def _use_user_code(system: System) -> list[Any]:
    """Calls what the engines call, on each part that holds any."""
    components = unrolled(system).components
    time_invariant = _medians(system.structure.variables) | _medians(system.load.variables)
    results = [_use_law(components)] if holds_user_code(system.components) else []
    if holds_user_code(system.structure):
        results.append(_use_structure(system))
    if holds_user_code(system.load):
        load = _medians(system.load.variables)
        annual = system.load.distribution(load)
        results.append(system.load.log_exceedance(as_float(1), load))
        results.append(annual.from_normal(0.0) if isinstance(annual, Marginal) else annual)
    for method in system.methods.values():
        if isinstance(method, Method) and holds_user_code(method):
            results.append(_use_method(method, components, time_invariant))
    return results


def _medians(variables: RandomVector | None) -> Values:
    return values_of(variables, jnp.zeros(dimension(variables)))


def _typical(components: Components) -> Values:
    """The first component's variables at their medians."""
    return components.values(jnp.zeros(len(components.random)), 0)


def _use_law(components: Components) -> Any:
    """Everything that an engine asks of the law."""
    law = components.law
    values = _typical(components)
    age = as_float(1)
    return law.damage(values, age), law.failed(values, age), law.failure_age(values), law.visible(values, age)


def _use_structure(system: System) -> Any:
    """Everything that an engine asks of the structure."""
    structure = system.structure
    state = jnp.zeros(len(system.member_components), float if structure.continuous else bool)
    capacity = structure.capacity(state, _medians(structure.variables))
    return capacity, structure.by_count(as_float(1), as_float(0))


def _use_method(method: Method, components: Components, time_invariant: Values) -> Any:
    """Everything that an engine or a plan asks of an inspection method."""
    values = components.law.visible(_typical(components), as_float(1))
    condition = Condition(as_float(1), jnp.asarray(False), values)
    if method.whole_structure:
        condition = jax.tree.map(lambda one: jnp.full(len(components.names), one), condition)
        condition = condition._replace(variables=condition.variables | time_invariant)
    condition = condition._replace(variables=condition.variables | _medians(method.campaign_variables))
    outcome = Outcome(jnp.asarray(True), jnp.asarray(True), jnp.zeros(method.value_shape))
    results: list[Any] = []
    for use in (
        lambda: method.log_likelihood(condition, outcome),
        lambda: method.draw(jax.random.key(0), condition),
        lambda: method.chance_to_report(condition, as_float(1)),
    ):
        try:
            results.append(use())
        except (InputError, NotImplementedError):  # such as a method that cannot draw: it is told when used
            results.append(None)
    return results

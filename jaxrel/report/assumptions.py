"""What a result rests on, in words. They come from the system that was assessed, not from the case's text.

A law, a structure or a method is described by its class's name and docstring, so a new one needs no edit.
"""

import dataclasses
import inspect
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import first_few
from jaxrel.deterioration.changing import changing_part, factor_name
from jaxrel.deterioration.law import Law, innermost
from jaxrel.deterioration.mixed import MixedLaws
from jaxrel.files import Case
from jaxrel.lifetime import Assessment, Components
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.model.repair import ALL
from jaxrel.lifetime.result import probability_of
from jaxrel.report.changes import changes_in_words
from jaxrel.report.wording import Rows, counted, when
from jaxrel.structures import CapacityTable, KOutOfN
from jaxrel.structures.weakening import unweakened
from jaxrel.variables import Marginal
from jaxrel.variables.field import Modes

Text = Iterator[str | Rows]

_NORMALS = np.array([-1.6448536, 0, 1.6448536])  # at 5 %, the median and 95 %
_NAMES_SHOWN = 8
_UNLISTED = {
    "bound": "the largest capacity that is listed for a state with those losses and more, or else zero. That "
    "errs on the safe side, and may do so by far",
    "product": "the least, over the listed states within it, of that state's capacity times the single-loss "
    "ratios of the other lost members. That is an estimate, which may err on either side",
    "fitted": "the least, over the listed states within it, of that state's capacity times a power of the "
    "single-loss ratios of the other lost members. The power is fitted to the listed combinations. "
    "That is an "
    "estimate, which may err on either side",
}


class _LawInUse(NamedTuple):
    law: Law  # without its changes of stress and its reserve
    places: np.ndarray  # the numbers of its components
    variables: Mapping[str, tuple[str, str | None]]  # each one's distribution, and the normal that it follows


def in_words(case: Case, result: Assessment) -> dict[str, list[str | Rows]]:
    """Sentences and tables, by heading."""
    laws = _laws(case.system.components)
    sections = {
        "What the probabilities mean": _meaning(case, result),
        "Deterioration": _deterioration(case, laws),
        "Dependence": _dependence(case.system.components, laws),
        "The structure and its load": _structure(case, result),
        "Changes of stress or load": changes_in_words(case, partial(_whose, case.system.components)),
        "Inspections": _inspections(case),
        "Repairs": _repairs(case, laws),
    }
    return {heading: parts for heading, text in sections.items() if (parts := list(text))}


def _meaning(case: Case, result: Assessment) -> Text:
    yield (
        "Annual: the year's largest load reaches the capacity that is left at the end of that year, whatever "
        "happened earlier. Hazard: the structure fails in that year, having survived until then; this is the "
        "yearly probability of the codes. Cumulative: it fails in any year so far. A reliability index is "
        "the standard normal quantile of one minus a probability."
    )
    if case.target_beta is not None:
        yield (
            f"The target is an index of {case.target_beta:g}, or a probability of "
            f"{probability_of(case.target_beta):.2e}, on “{case.target_on}”. The structure is due at the end "
            "of the last year, after the record, before it first misses the target. A member or a component "
            "is due likewise, by "
            f"{'its own hazard' if case.target_on == 'hazard' else 'its probability to have failed'} times "
            "the chance that the structure fails in a year with that part alone lost."
        )
    record = "the whole record, later years included" if result.smoothed else "the record up to that year"
    yield (
        f"Each year is judged with {record}. The curves, the due dates and the risk assume no further "
        "inspection or repair. Within a year the order is deterioration, load, inspection, repair."
    )
    if case.commissioned is not None:
        yield (
            f"The life begins on {case.commissioned}. Each of its years is named by the calendar year in "
            f"which it ends, so year 1 is {case.commissioned.year + 1}. A dated inspection counts at "
            "the nearest anniversary."
        )


def _name(kind: type) -> str:
    """`WallLoss` as "Wall loss"."""
    return re.sub(r"(?<=[a-z])[A-Z]", lambda start: f" {start[0].lower()}", kind.__name__)


def _summary(thing: Any) -> str:
    """The whole sentences of its docstring's first paragraph."""
    paragraph = " ".join((inspect.getdoc(thing) or "").partition("\n\n")[0].replace("`", "").split())
    return "".join(paragraph.rpartition(".")[:2])


def _range(values: Any) -> str:
    """One number, or the least and the largest where the components differ."""
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (np.min(values), np.max(values))))


def _laws(components: Components) -> list[_LawInUse]:
    law = components.law
    given = components.variables
    if isinstance(law, MixedLaws):
        which = np.array(law.of_component)
        laws = law.laws
        variables = [
            {
                recipe.name: (_name(recipe.structure.node_data()[0]), recipe.normal)
                if recipe.normal
                else ("constant", None)
                for recipe in recipes
            }
            for recipes in law.recipes
        ]
    else:
        which = np.zeros(len(components.names))
        laws = (law,)
        factors = {factor_name(*step) for step in getattr(changing_part(law), "factors", ())}
        random = {name: (_name(type(marginal)), name) for name, marginal in given.marginals.items()}
        variables = [random | {name: ("constant", None) for name in given.constants if name not in factors}]
    return [
        _LawInUse(innermost(one), np.flatnonzero(which == number), own)
        for number, (one, own) in enumerate(zip(laws, variables, strict=True))
    ]


@eqx.filter_jit
def _quantiles(components: Components) -> list[dict[str, jax.Array]]:
    """For each law, its variables over `_NORMALS` and all components."""
    count = len(components.names)

    def at(normal: jax.Array) -> list[dict[str, jax.Array]]:
        values = components.values(jnp.full((len(components.random), count), normal), jnp.arange(count))
        if not isinstance(components.law, MixedLaws):
            return [values]
        return [
            {recipe.name: recipe.value(values, jnp.asarray(True)) for recipe in recipes}
            for recipes in components.law.recipes
        ]

    return jax.vmap(at)(jnp.asarray(_NORMALS))


def _whose(components: Components, places: np.ndarray) -> str:
    if len(places) == len(components.names):
        return "the component" if len(places) == 1 else f"all {len(places):,} components"
    names = [components.names[place] for place in places]
    return f"{counted(len(places), 'component')} ({first_few(names, most=_NAMES_SHOWN)})"


def _deterioration(case: Case, laws: list[_LawInUse]) -> Text:
    components = case.system.components
    for used, values in zip(laws, jax.device_get(_quantiles(components)), strict=True):
        whose = _whose(components, used.places)
        yield f"The law of {whose} is “{_name(type(used.law))}”: {_summary(used.law)}"
        rows = []
        for name, (distribution, normal) in used.variables.items():
            low, median, high = map(_range, values[name][:, used.places])
            rows.append((name, distribution, *((low, median, high) if normal else ("", median, ""))))
        yield ("variable", "distribution", "5 %", "median", "95 %"), rows
    units = ", ".join(f"{quantity} in {unit}" for quantity, unit in case.units.items())
    yield (
        "These are the values before any inspection; a range is over the components. "
        + (
            f"Units: {units}."
            if units
            else "The case names no units, so its numbers are taken as consistent."
        )
    )


def _dependence(components: Components, laws: list[_LawInUse]) -> Text:
    if len(components.names) == 1:
        yield "The variables are independent of each other."
        return
    for used in laws:
        random = {name: normal for name, (_, normal) in used.variables.items() if normal}
        shared = {name: _correlation(components, normal, used.places) for name, normal in random.items()}
        law = f"Under “{_name(type(used.law))}”, " if len(laws) > 1 else ""
        yield from (f"{law}{name} is correlated {how}." for name, how in shared.items() if how)
        if own := [name for name, how in shared.items() if not how]:
            yield f"{law}{', '.join(own)} {'is' if len(own) == 1 else 'are'} independent among components."
    yield (
        "A correlation is that of the underlying standard normals. Through it, an inspection of one "
        "component tells about the others. Different variables are independent of each other"
        + (", and so are components with different laws." if len(laws) > 1 else ".")
    )


def _correlation(components: Components, normal: str, places: np.ndarray) -> str:
    """How one variable is correlated among the components at these `places`; empty if it is not."""
    factors = components.variables.factors.get(normal)
    if factors is None:
        return ""
    if isinstance(factors, Modes):
        return f"as a random field, with {counted(factors.count, 'mode')}"
    shape = len(factors.loading), len(components.names)
    shares = np.broadcast_to(np.asarray(factors.loading) ** 2, shape)[:, places]
    groups = np.broadcast_to(np.asarray(factors.index), shape)[:, places]
    layers = []
    for share, group in zip(shares, groups, strict=True):
        if (inside := share > 0).any():
            count = len(set(group[inside]))
            where = (
                "among all components that have it"
                if count == 1 and inside.all()
                else f"within {'each of ' * (count > 1)}{counted(count, 'group')}"
            )
            layers.append(f"{_range(share[inside])} {where}")
    return "by " + ", and by a further ".join(layers) if layers else ""


def _moments(variable: Any) -> str:
    if not isinstance(variable, Marginal):
        return _range(variable)
    moments = f"mean {_range(variable.mean)} and standard deviation {_range(variable.std)}"
    return f"{_name(type(variable))}, with {moments}"


def _structure(case: Case, result: Assessment) -> Text:
    system = case.system
    structure = unweakened(system.structure)
    needs = f", of which it needs {structure.needed:,}" if isinstance(structure, KOutOfN) else ""
    lost = (
        "A member weakens with damage"
        if system.structure.continuous
        else "A member is lost when any of its components fails"
    )
    yield (
        f"The structure has {counted(len(system.member_names), 'member')}{needs}. {lost}. "
        f"Its model is “{_name(type(structure))}”: {_summary(structure)}"
    )
    if system.stress_factors is None:
        yield "The loss of a member does not speed up the deterioration of the others."
    else:
        yield (
            "While a member is lost, its load moves to its neighbours, and their fatigue stress is up to "
            f"{np.max(system.stress_factors):.2g} times as high. The rises from several losses add up."
        )
    if isinstance(structure, CapacityTable) and not structure.has_unlisted_states:
        yield "The capacity table lists every state."
    elif isinstance(structure, CapacityTable):
        yield f"A state that the capacity table does not list gets {_UNLISTED[structure.unlisted]}."
        share = np.asarray(result.unlisted_share)[-1]
        if structure is system.structure:
            yield f"Such states give {share:.0%} of the annual probability in {when(case, system.years)}."
    annual = system.load.annual
    if isinstance(annual, Marginal):
        yield f"The largest load of a year is {_moments(annual)}, and independent from year to year."
    elif callable(annual):
        yield "The largest load of a year has a distribution that depends on the load's variables."
    elif np.asarray(annual) == 0:
        yield "There is no random load: the structure fails when it has no capacity left."
    else:
        yield f"The load is {_moments(annual)} in every year."
    for owner, variables in (("structure", structure.variables), ("load", system.load.variables)):
        for name, marginal in variables.marginals.items() if variables else ():
            yield f"The {owner}'s variable {name} is {_moments(marginal)}, and the same in every year."


def _settings(thing: eqx.Module) -> Iterator[str]:
    """Its fields that are single numbers, and those of its parts."""
    for field in dataclasses.fields(thing):
        value = getattr(thing, field.name)
        if isinstance(value, eqx.Module):
            yield f"{field.name}: {_name(type(value))}"
            yield from _settings(value)
        elif eqx.is_inexact_array(value) and value.ndim == 0 and np.isfinite(value) and value != 0:
            yield f"{field.name.replace('_', ' ')} {float(value):.3g}"


def _inspections(case: Case) -> Text:
    for name, method in case.system.methods.items():
        rows = sum(row.method == name and row.result != "repaired" for row in case.observations)
        settings = ", ".join(_settings(method))
        title = f"{name} ({settings})" if settings else name
        yield f"{title}: {_summary(method)} The record has {counted(rows, 'result')}."
    if case.observations:
        yield (
            f"The record ends in {when(case, last_year(case.observations))}. The structure's survival counts "
            "as evidence only where a row says “survived”."
        )


def _repairs(case: Case, laws: list[_LawInUse]) -> Text:
    system = case.system
    done = [row.method for row in case.observations if row.result == "repaired"]
    for name, repair in system.repairs.items():
        # With several laws, a repair is taken to be for those whose variables it names.
        own = [used for used in laws if used.variables.keys() & repair.listed] or laws
        made = counted(done.count(name), "such repair")
        wall = " It grinds the crack's depth out of the wall." if repair.removes_wall else ""
        yield f"{name} {_renewal(own, repair.renews)}{wall} The record has {made}."
    unnamed = sum(method not in system.repairs for method in done)
    if unnamed or (case.costs is not None and not case.costs.repairs):
        defect = dict.fromkeys(
            name for used in laws for name in used.law.initial_defect if name in used.variables
        )
        yield (
            f"A repair with no name {_renewal(laws, tuple(defect))} "
            f"The record has {counted(unnamed, 'such repair')}."
        )
    yield (
        "Damage that was found stays, and grows, unless the record has a repair. "
        + ("No repair renews what components have in common." if done or system.repairs else "It has none.")
    )


def _renewal(laws: list[_LawInUse], renews: tuple[str, ...] | str) -> str:
    """What a repair does, as the rest of a sentence that begins with its name."""
    if renews == ALL:
        return "makes the component new, with its own part of every variable drawn afresh."
    random = dict.fromkeys(key for used in laws for key, (_, normal) in used.variables.items() if normal)
    kept = [variable for variable in random if variable not in renews]
    return f"restarts the component's age and draws afresh: {', '.join(renews) or 'nothing'}." + (
        f" It keeps {', '.join(kept)}, and what is known of that." if kept else ""
    )

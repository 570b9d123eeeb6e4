"""Changes to a case's deterioration model, made in its text so that they can be saved."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import tomlkit

from jaxrel.core.errors import require
from jaxrel.files import Case
from jaxrel.files.case.dependence import DEPENDENCE
from jaxrel.files.case.variables import numbers
from jaxrel.files.exports.bundle import document, entry

Place = tuple[str, str]  # a variable, and one of its parameters; `value` for a constant


def _variables(text: Any) -> Any:
    section = text[entry(text, "deterioration")]
    # Several laws are edited in the file itself.
    return section.get(entry(section, "variables"), {}) if isinstance(section, dict) else {}


def _is_random(variable: Any) -> bool:
    return isinstance(variable, dict) and entry(variable, "distribution") in variable


def _is_editable(variable: Any) -> bool:
    """Not so a named distribution, or one that is calibrated."""
    return not isinstance(variable, str) and not (
        isinstance(variable, dict) and variable.keys() <= set(DEPENDENCE)
    )


def distributions(case: Case) -> dict[str, str]:
    variables = _variables(document(case).unwrap())
    return {
        name: v[entry(v, "distribution")] if _is_random(v) else "constant"
        for name, v in variables.items()
        if _is_editable(v)
    }


def parameters(case: Case) -> dict[Place, np.ndarray]:
    """Each number of the model, for each component."""
    found = {}
    count = len(case.system.components.names)
    for name, variable in _variables(document(case).unwrap()).items():
        if not _is_editable(variable):
            continue
        for key, value in (variable if _is_random(variable) else {"value": variable}).items():
            if not isinstance(value, str) and (key not in DEPENDENCE or isinstance(value, int | float)):
                found[name, key] = np.broadcast_to(numbers(value, case.context), count)
    return found


def with_parameters(case: Case, changes: Mapping[Place, float | None], chosen: Collection[str]) -> str:
    """The text with these values for the `chosen` components. A correlation holds for all."""
    text = document(case)
    old = parameters(case)
    picked = np.isin(case.system.components.names, list(chosen))
    for (name, key), value in changes.items():
        require(value is not None, f"{name}: {key} is empty")
        values = np.where(picked | (key in DEPENDENCE), value or 0.0, old[name, key])
        owner, slot = (
            (_variables(text)[name], key) if _is_random(_variables(text)[name]) else (_variables(text), name)
        )
        owner[slot] = values.tolist() if np.ptp(values) > 0 else float(values[0])
    return tomlkit.dumps(text)


def with_group(case: Case, name: str, label: str, correlation: float | None, chosen: Collection[str]) -> str:
    """The text with the `chosen` components in a group, within which a variable has more correlation."""
    require(label.strip() != "" and correlation is not None, "give the group a name and a correlation")
    text = document(case)
    names = case.system.components.names
    require(name in distributions(case), "choose a variable; with several laws, edit the case file itself")
    variable = _variables(text)[name]
    require(_is_random(variable), f"{name} is a constant, so it has no correlation")
    key = next((key for key in DEPENDENCE if key in variable), DEPENDENCE[0])
    layers = _variables(text.unwrap())[name].get(key, [])
    layers = layers if isinstance(layers, list) else [layers]
    listed = [layer for layer in layers if isinstance(layer, dict) and isinstance(layer.get("groups"), list)]
    if not listed:
        layers.append({"groups": [""] * len(names), "value": correlation})
    group = (listed or layers)[-1]
    group["groups"] = [label if n in chosen else old for n, old in zip(names, group["groups"], strict=True)]
    values = np.broadcast_to(numbers(group["value"], case.context), len(names))
    values = np.where(np.array(group["groups"]) == label, correlation or 0.0, values)
    group["value"] = values.tolist() if np.ptp(values) > 0 else correlation
    array = tomlkit.array()
    array.extend(layers)
    variable[key] = array
    return tomlkit.dumps(text)

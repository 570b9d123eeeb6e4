"""Results by variable, as results by element."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def by_element(values: Mapping[str, Any], trailing: int = 0) -> dict[str, Any]:
    """An entry for each element of each variable. The last `trailing` axes stay with it."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return {
        f"{name}{list(index) or ''}": array[index]
        for name, array in arrays.items()
        for index in np.ndindex(array.shape[: array.ndim - trailing])
    }


def with_interval(title: str, values: Mapping[str, Any], intervals: Mapping[str, Any]) -> dict[str, Any]:
    """Three columns with a row for each element: its value, and the ends of its interval."""
    lower, upper = np.transpose(list(by_element(intervals, 1).values()))
    return {title: list(by_element(values).values()), f"{title}_lower": lower, f"{title}_upper": upper}

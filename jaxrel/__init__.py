"""Structural reliability and Bayesian assessment of deteriorating structures, in JAX.

The public names are those in each package's `__all__`. A package is imported when one of its names is used.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrel import codes as codes
    from jaxrel import examples as examples
    from jaxrel import networks as networks
    from jaxrel import planning as planning
    from jaxrel import standards as standards
    from jaxrel.core import *  # noqa: F403
    from jaxrel.deterioration import *  # noqa: F403
    from jaxrel.files import *  # noqa: F403
    from jaxrel.fitting import *  # noqa: F403
    from jaxrel.lifetime import *  # noqa: F403
    from jaxrel.observations import *  # noqa: F403
    from jaxrel.reliability import *  # noqa: F403
    from jaxrel.reliability.costly.solvers import *  # noqa: F403
    from jaxrel.reliability.costly.surrogates import *  # noqa: F403
    from jaxrel.reliability.sensitivity import *  # noqa: F403
    from jaxrel.structures import *  # noqa: F403
    from jaxrel.variables import *  # noqa: F403
    from jaxrel.variables.distributions import *  # noqa: F403

__version__: str
_MERGED = (
    "core",
    "variables",
    "reliability",
    "deterioration",
    "structures",
    "observations",
    "lifetime",
    "files",
    "reliability.costly.solvers",
    "reliability.costly.surrogates",
)
# These are merged too. Their names are listed, so that the search for another name does not import them.
_ON_DEMAND = {
    "variables.distributions": (
        *("GEV", "GeneralisedPareto", "Student", "Triangular", "Shifted", "Mirrored", "Largest", "MixtureOf"),
        *("Bernoulli", "Poisson", "Categorical"),
        *("StudentCopula", "ClaytonCopula", "GumbelCopula", "FrankCopula"),
    ),
    "fitting": (
        *("fit", "compare_fits", "fit_sn_curve", "fit_detection_curve"),
        *("Fit", "FitComparison", "SNFit", "DetectionFit"),
    ),
    "reliability.sensitivity": ("sobol_indices", "SobolIndices", "failure_importance", "FailureImportance"),
}
_APART = "codes", "examples", "networks", "planning", "standards"


def _package(name: str) -> Any:
    return importlib.import_module(f"jaxrel.{name}")


def __getattr__(name: str) -> Any:
    if name in (*_APART, *_MERGED, *_ON_DEMAND):
        return _package(name)
    if name == "__version__":
        return _package("core.version").VERSION
    if name == "__all__":
        return [
            *(public for package in (*_MERGED, *_ON_DEMAND) for public in _package(package).__all__),
            *_APART,
        ]
    homes = [package for package, names in _ON_DEMAND.items() if name in names] or _MERGED
    for package in () if name.startswith("_") else map(_package, homes):
        if name in package.__all__:
            return globals().setdefault(name, getattr(package, name))
    raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")

"""The deteriorating system, `assess`, and its engines."""

from jaxrel.lifetime.assess import assess
from jaxrel.lifetime.components import Components
from jaxrel.lifetime.importance import single_element_importance
from jaxrel.lifetime.result import Assessment, Band
from jaxrel.lifetime.states import States, posterior
from jaxrel.lifetime.system import System

__all__ = [
    "Assessment",
    "Band",
    "Components",
    "States",
    "System",
    "assess",
    "posterior",
    "single_element_importance",
]

"""The deteriorating system, `assess`, and its engines."""

from jaxrel.lifetime.assess import assess
from jaxrel.lifetime.band import Band
from jaxrel.lifetime.importance import single_element_importance
from jaxrel.lifetime.model.changes import Change
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.joining import join_components
from jaxrel.lifetime.model.repair import Repair
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.posterior import States, posterior
from jaxrel.lifetime.pushovers import WantedStates, analyse_states, states_to_analyse
from jaxrel.lifetime.result import Assessment

__all__ = [
    "Assessment",
    "Band",
    "Change",
    "Components",
    "Repair",
    "States",
    "System",
    "WantedStates",
    "analyse_states",
    "assess",
    "join_components",
    "posterior",
    "single_element_importance",
    "states_to_analyse",
]

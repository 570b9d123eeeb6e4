"""Laws that give a component's damage at an age."""

from jaxrel.deterioration.law import Law
from jaxrel.deterioration.paris import Paris

__all__ = ["Law", "Paris"]

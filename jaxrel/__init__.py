"""Structural reliability and Bayesian assessment of deteriorating structures, in JAX.

The public names are those in each package's `__all__`.
"""

from jaxrel import examples as examples
from jaxrel import networks as networks
from jaxrel.core.errors import InputError as InputError
from jaxrel.core.errors import ReliabilityError as ReliabilityError
from jaxrel.core.status import Status as Status
from jaxrel.deterioration import *  # noqa: F403
from jaxrel.files import *  # noqa: F403
from jaxrel.lifetime import *  # noqa: F403
from jaxrel.observations import *  # noqa: F403
from jaxrel.reliability import *  # noqa: F403
from jaxrel.structures import *  # noqa: F403
from jaxrel.variables import *  # noqa: F403

__version__ = "0.1.0"
from jaxrel import planning as planning

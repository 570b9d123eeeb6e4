"""Structural reliability and Bayesian assessment of deteriorating structures, in JAX.

`__init__.pyi` lists the names that are used as `jaxrel.NAME`. Each is imported when it is first used.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

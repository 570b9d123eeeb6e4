"""Distributions, S-N curves, detection curves and crack growth, from data or from S-N lives.

A name is imported when it is first used: a case file needs the calibration, and none of the rest.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

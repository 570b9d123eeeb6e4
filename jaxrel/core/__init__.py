"""Numerics and plumbing that know nothing of reliability."""

from jaxrel.core.errors import AccuracyWarning, InputError, ReliabilityError
from jaxrel.core.status import Status

__all__ = ["AccuracyWarning", "InputError", "ReliabilityError", "Status"]

"""Numerics and plumbing that know nothing of reliability."""

from jaxrel.core.errors import AccuracyWarning, AssumptionWarning, InputError, ReliabilityError
from jaxrel.core.status import Status

__all__ = ["AccuracyWarning", "AssumptionWarning", "InputError", "ReliabilityError", "Status"]

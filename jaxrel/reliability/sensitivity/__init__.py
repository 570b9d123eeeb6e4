"""Which variables matter: to the variance of a model, and to a sampled failure probability."""

from jaxrel.reliability.sensitivity.failure import FailureImportance, failure_importance
from jaxrel.reliability.sensitivity.variance import SobolIndices, sobol_indices

__all__ = ["FailureImportance", "SobolIndices", "failure_importance", "sobol_indices"]

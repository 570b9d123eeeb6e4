"""Case files and inspection tables."""

from jaxrel.files.case import Case, read_case
from jaxrel.files.records import read_observations

__all__ = ["Case", "read_case", "read_observations"]

"""Case files and inspection tables."""

from jaxrel.files.case.governing import assess_case
from jaxrel.files.case.reader import Case, read_case
from jaxrel.files.tables.records import read_observations

__all__ = ["Case", "assess_case", "read_case", "read_observations"]

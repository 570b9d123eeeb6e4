"""Parameters from the literature by name, each with its source."""

from jaxrel.standards.lookup import named, sources

__all__ = ["named", "sources"]

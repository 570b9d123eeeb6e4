"""The weighting engine: prior samples, each weighted by its likelihood."""

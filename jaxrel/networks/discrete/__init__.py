"""Discrete networks and decision graphs: their tables, evidence, and exact and sampled inference."""

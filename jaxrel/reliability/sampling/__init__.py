"""Samplers of a failure probability, and its gradient."""

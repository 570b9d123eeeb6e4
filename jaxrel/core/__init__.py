"""Numerics and plumbing that know nothing of reliability."""

"""Bayesian updating with the methods of reliability analysis."""

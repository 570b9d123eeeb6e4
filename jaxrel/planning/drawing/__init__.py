"""Draws the futures, with those that fail over-represented."""

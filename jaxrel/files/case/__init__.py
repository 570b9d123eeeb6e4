"""The case file: one module for each of its sections."""

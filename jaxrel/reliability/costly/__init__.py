"""Models that are dear to run: outside solvers, and surrogates of them."""

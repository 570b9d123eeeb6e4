"""Combines components that are independent given their common factors. Two engines build on this.

The factors are integrated on two levels. The *nodes* are quasi-random values of the outer factors. At each
node, every *group* of components has one inner factor, which is summed over a *grid*. A `Source` gives
each component's likelihood and chance to have failed on that grid. All windows of a filter share them.
"""

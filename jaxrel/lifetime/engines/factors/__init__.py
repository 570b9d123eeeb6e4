"""Combines components that are independent given their common factors. Two engines build on this.

The factors are integrated on two levels. The *nodes* are quadrature points of the outer factors. At each
node, every *group* of components has one inner factor, which is summed over a *grid*. A `TableSource` gives
each component's likelihood and chance to have failed on that grid. All windows of a filter share them.

A *path* is one sampled history: a year of loss for every component. Paths are drawn in *stages*, each of
which answers for a few years with an importance-sampling tilt of its own.
"""

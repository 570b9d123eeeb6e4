"""The hierarchical engine: the components' tables from points of the law, for `engines.stages`.

Divided by the standard deviations of their residuals, a component's normals are unit normals around a
*centre*, which the factors set. The inner factor moves the centre along one *axis*, and so does another mean
of that variable. So the law is evaluated on lines along the axis, and summed into a histogram over the axis
and the year of failure. Each component *reads* that at its own centres through a normal kernel, which is one
matrix product.
"""

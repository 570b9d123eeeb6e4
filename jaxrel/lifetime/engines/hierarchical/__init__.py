"""The hierarchical engine: components are independent given their common factors.

Divided by the standard deviations of their residuals, a component's normals are unit normals around a centre
that the factors set. Along one axis, that centre is all that tells the values of the inner factor apart, and
components that differ by a shift. So the law is evaluated once along the whole axis, into a histogram over
the axis and the age at failure. Each component *reads* the histogram at its centre through a normal kernel,
which is one matrix product.
"""

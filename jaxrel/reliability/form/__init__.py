"""Design points, and the first- and second-order methods that stand on them."""

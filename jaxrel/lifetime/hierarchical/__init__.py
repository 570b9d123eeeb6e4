"""The hierarchical engine: each distinct model and record is integrated once, given the shared normals."""

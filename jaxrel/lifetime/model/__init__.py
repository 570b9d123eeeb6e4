"""What is assessed: the system, its components, their record, and one life of the structure."""

"""`plan`, which chooses among the searches, and what it returns."""

"""The one table of speed, which `make bench` writes into the docs."""

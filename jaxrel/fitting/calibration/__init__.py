"""From each hotspot's S-N life to a model of crack growth that inspections can update."""

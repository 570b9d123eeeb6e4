"""Tables in CSV, TSV and xlsx files: from bytes to cells, to rows, to observations and capacities."""

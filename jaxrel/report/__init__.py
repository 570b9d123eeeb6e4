"""Results for people: plots, tables and the HTML report."""

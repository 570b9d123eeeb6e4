"""Rows that conflict with each other or with the model, judged by their predictive probability (Box 1980).

Each test warns below a level that leaves a record from the model itself under 1 % of false alarms.
"""

"""Policies that decide year by year, from beliefs about the damage."""

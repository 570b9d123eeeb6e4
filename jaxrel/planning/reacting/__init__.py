"""Plans that react to findings: their search, and a bound on what any plan can cost."""

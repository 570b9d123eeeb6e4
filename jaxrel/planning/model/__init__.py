"""What a plan is made of: costs, rules, futures, and what an inspection does to a life."""

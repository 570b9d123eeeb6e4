"""The search for a fixed schedule. It runs on tables of the components, which the simulator keeps true."""

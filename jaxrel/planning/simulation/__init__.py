"""The one simulator of a structure's future under a plan, and the estimates of a cost that rest on it."""

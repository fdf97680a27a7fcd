"""A small network that corrects the plan, for whatever splines cannot match."""

"""Hydra configs: one for each experiment, and the groups ``problem`` and ``basis``."""

"""One Hydra script for each command: compute, write the data, draw from the data."""

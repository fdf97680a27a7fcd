"""From a basis and targets to a fitted function."""

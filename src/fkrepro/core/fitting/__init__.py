"""The regression of one step: from a basis or a regressor, and targets, to a fitted function."""

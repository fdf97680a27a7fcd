"""The built-in ground truths."""

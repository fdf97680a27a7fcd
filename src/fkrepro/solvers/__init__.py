"""Finding a policy."""

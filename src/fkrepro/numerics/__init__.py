"""Mathematics that knows nothing of control."""

"""Tables, result folders, their provenance, and what moved between two of them."""

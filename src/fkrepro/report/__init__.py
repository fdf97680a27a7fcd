"""Drawing and text, from tables."""

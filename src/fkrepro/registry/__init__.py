"""Finding plugins, and building things by name."""

"""The parts of ``additive_model``: its function, its fit, and its choice of terms and axes."""

"""Every estimator on a suite of problems."""

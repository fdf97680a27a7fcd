"""Policy improvement (Section 4 of the paper), and the solvers that iterate it."""

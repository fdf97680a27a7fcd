"""The first policy: a plan from iterative LQR, with linear feedback."""

"""Names that stand in result tables, and that both studies and reports need to know."""

TAYLOR = ("taylor_noiseless", "taylor_reestimate")
EULER_MARUYAMA = ("em_noiseless", "em_noisy")
PAPER = (*TAYLOR, *EULER_MARUYAMA)
"""The estimators of Table 1."""

BEST_FIT = "best_fit"
"""The regression of the true value on the same samples. It has the rank 0, and wins nothing."""

EULER_TYPE = (*EULER_MARUYAMA, "multi_step", "control_variate", "implicit", "z_regression")
"""The built-in estimators that use no curvature."""

YARDSTICK = TAYLOR[0]
"""The leaderboard gives every cost as a multiple of this estimator's."""

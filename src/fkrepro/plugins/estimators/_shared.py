"""What the built-in estimators share."""

from fkrepro.plugins._shared import PrintsAsCall


class BuiltInEstimator(PrintsAsCall):
    """The declarations of a built-in estimator, unless it overrides them. See `Estimator`."""

    main_method = "targets"
    has_weights = False
    needs_rng = False
    uses_curvature = False

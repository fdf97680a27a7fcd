"""A policy's value by the paper's Taylor estimators, and rollouts whose noise such a fit cuts."""

from fkrepro.policy_value.best_fit import fitted_value
from fkrepro.policy_value.candidates import fitting_size
from fkrepro.policy_value.control_variate import Fits, quietest_fits, remaining_costs

__all__ = ["Fits", "fitted_value", "fitting_size", "quietest_fits", "remaining_costs"]

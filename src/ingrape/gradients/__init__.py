"""A laboratory for gradients: checks of their correctness, and other methods to compare them with."""

from ._approximations import (
    diagonalized_gradient,
    first_order_gradient,
    trapezoid_gradient,
    unguarded_gradient,
)
from ._check import check_gradients
from ._curvature import curvature
from ._error_map import ErrorMap, error_map
from ._paper import diagonalized_map, paper_jacobian
from ._report import Comparison, Report

__all__ = [
    "Comparison",
    "ErrorMap",
    "Report",
    "check_gradients",
    "curvature",
    "diagonalized_gradient",
    "diagonalized_map",
    "error_map",
    "first_order_gradient",
    "paper_jacobian",
    "trapezoid_gradient",
    "unguarded_gradient",
]

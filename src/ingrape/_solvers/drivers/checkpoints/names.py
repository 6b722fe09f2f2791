"""The name in a checkpoint of each field of a solver's state. Renaming a field must not change it."""

from typing import Any

from ...._support.stored_names import FieldNames, named_leaves, stored_as
from ...compiled.loop import Run, Search
from ...compiled.subproblems import Subproblem
from ...compiled.task import Stopping
from ...compiled.units import Units
from ...methods.gauss_newton import TrustRegion
from ...methods.inverse_hessian import CurvaturePairs, InitialHessian
from ...methods.method import Point
from ...methods.optax_method import OptaxMemory
from ...methods.quasi_newton import QuasiNewtonMemory

FIELD_NAMES: FieldNames = {
    Stopping: stored_as("tol gtol max_steps"),
    Run: stored_as(
        "x value steepest steps status stage begun evaluations terms tier factor pause_at is_stale "
        "running_mean"
    ),
    Search: stored_as("point memory turns rejected units", subproblem="leg"),
    Point: stored_as("x value grad residuals jacobian"),
    Units: stored_as("scale groups", weak_guess="faint"),
    Subproblem: stored_as("first_value turns number level", checked_value="mark"),
    TrustRegion: stored_as("radius milestone waited"),
    QuasiNewtonMemory: stored_as("pairs model size radius stretch fraction", restarted="forgot"),
    CurvaturePairs: stored_as("steps changes next"),
    InitialHessian: stored_as("inverse ratios squares", gain="boldness"),
    OptaxMemory: stored_as("leaves failures"),
}


def named(state: Any) -> dict[str, Any]:
    """The arrays of a solver's state, by their names in a checkpoint."""
    return named_leaves(state, FIELD_NAMES)

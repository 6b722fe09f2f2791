"""The name in a checkpoint of each field of a solver's state. Renaming a field must not change it."""

from typing import Any

from ...._support.stored_names import FieldNames, named_leaves, stored_as
from ...compiled.saddles import SaddleTest
from ...compiled.state import Run, Search
from ...compiled.subproblems import Subproblem
from ...compiled.task import Stopping
from ...compiled.units import Units
from ...methods.gauss_newton import TrustRegion
from ...methods.inverse_hessian import CurvaturePairs, InitialHessian
from ...methods.method import Point
from ...methods.optax_method import OptaxMemory
from ...methods.quasi_newton import QuasiNewtonMemory
from ...methods.sqp.hessian import Pairs
from ...methods.sqp.method import SqpMemory
from ...methods.sqp.phases import Bisection, Course
from ...methods.sqp.prices import Prices

FIELD_NAMES: FieldNames = {
    Stopping: stored_as("tol gtol max_steps"),
    Run: stored_as(
        "x value steepest steps status stage begun evaluations terms tier factor pause_at is_stale "
        "running_mean"
    ),
    Search: stored_as("point memory turns rejected units saddle_test", subproblem="leg"),
    Point: stored_as("x value grad residuals jacobian terms slopes"),
    SaddleTest: stored_as("phase turns offset centre_grad residual direction size"),
    Units: stored_as("scale groups", weak_guess="faint"),
    Subproblem: stored_as("first_value turns number level", checked_value="mark"),
    TrustRegion: stored_as("radius milestone waited"),
    QuasiNewtonMemory: stored_as("pairs model size radius stretch fraction", restarted="forgot"),
    CurvaturePairs: stored_as("steps changes next"),
    InitialHessian: stored_as("inverse ratios squares", gain="boldness"),
    SqpMemory: stored_as("pairs prices course radius gain restarted"),
    Pairs: stored_as("steps changes"),
    Prices: stored_as("multipliers remembered penalties sizes errors since_growth"),
    Course: stored_as(
        "phase turns calm_turns recent closest least_excess restorations pause bisection guess dead_ends"
    ),
    Bisection: stored_as("anchor objective share has_failed has_succeeded pairs"),
    OptaxMemory: stored_as("leaves failures"),
}


def named(state: Any) -> dict[str, Any]:
    """The arrays of a solver's state, by their names in a checkpoint."""
    return named_leaves(state, FIELD_NAMES)

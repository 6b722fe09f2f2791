"""ingrape's reference engine, which JAX differentiates by itself."""

from ..jacobians import Jacobian
from . import Job
from .ours import jacobian_job


def prepare(work: Jacobian) -> Job:
    return jacobian_job(work, "expm")

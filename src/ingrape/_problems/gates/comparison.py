"""An achieved gate beside its target, by each of the measures.

The average gate fidelity on a subspace of d states is (d·F + s)/(d + 1), where F is the process fidelity and
s is the population that stays in the subspace (Wood and Gambetta, Phys. Rev. A 97, 032306, 2018). Kets give
both from the map's Kraus operators, of which a closed system without a spectator has one. Density matrices
give them from the images of an orthonormal basis of Hermitian matrices.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._model.states.coordinates import to_coordinates, traceless_coordinates
from ..._model.states.states import States, density_matrices, overlap
from ..._model.states.subspace import Subspace, conjugated
from ..._support.arrays import dagger, product, safe_root, squared_modulus
from ..fidelity import fidelity
from ..loss import real_vector
from ..objectives import called, pure_residuals, without_phase_derivative
from .free_phases import Overlaps, best_angles, phase_factors
from .local_gates import best_local_gates

_MOST_WITH_IMAGES = 32  # levels of a gate, whose distance then has d⁴ residuals


class Comparison(NamedTuple):
    """What is found after the free rotations. A function is traced only if it is used."""

    loss: Float[Array, ""]
    residuals: Callable[[], Float[Array, " R"] | None]
    fidelity: Callable[[], Float[Array, ""]]
    overlaps: Callable[[], Overlaps]
    """With the target itself, before it is rotated."""
    angles: Float[Array, " P"]
    block: Complex[Array, "d d"] | None = None
    """U after any one-qubit gates, if the map has no other Kraus operator."""


def sees_global_phase(measure: Any) -> bool:
    return measure == "phase" or not isinstance(measure, str)


def _with_global_phase(diagonal: Complex[Array, " d"]) -> Overlaps:
    """Re Σ z̄·diagonal is of the form z†Cz too, since the first state is never rotated."""
    column = jnp.zeros((len(diagonal),) * 2, diagonal.dtype).at[:, 0].set(diagonal / 2)
    return Overlaps(column + dagger(column))


class Goal(NamedTuple):
    """A target, where it acts, and how it is judged."""

    target: Complex[Array, "rows rows"]
    space: Subspace
    measure: Any
    free_phases: tuple[int, ...] | None

    @property
    def is_unitary(self) -> bool:
        return self.target.shape[-1] == self.space.size

    def compare(self, final: States, given: Float[Array, " P"] | None = None) -> Comparison:
        """After the `given` free rotations, or else the best ones."""
        size, keeps_all = self.space.size, self.space.is_whole and not final.is_lossy
        if (kets := final.kets if sees_global_phase(self.measure) else final.kets_up_to_phase) is None:
            return self._of_images(self.space.restricted(final.matrices()), keeps_all, given)
        kraus = self.space.kraus(kets)
        # A channel as the target, or the distance of a small gate, is compared through images of the basis.
        is_large = size > _MOST_WITH_IMAGES and len(kraus) == 1
        if self.is_unitary and (self.measure != "distance" or is_large):
            return self._of_kets(kets, kraus, final.is_lossy, given)
        images = jax.vmap(conjugated, (0, None))(kraus, self.space.basis().astype(kraus.dtype)).sum(0)
        found = self._of_images(images, keeps_all, given)
        return found._replace(block=kraus[0] if len(kraus) == 1 else None)

    def phase_weight(self) -> float:
        """The factor on the overlaps in the loss."""
        size = self.space.size
        return 1 / size if self.measure == "phase" else 1 / (size * (size + (self.measure == "infidelity")))

    def _average(self, process: Array, survival: Array | int) -> Float[Array, ""]:
        return (self.space.size * process + survival) / (self.space.size + 1)

    def _overlaps(self, kraus: Complex[Array, "Q d d"], target: Complex[Array, "d d"]) -> Overlaps:
        diagonals = jnp.sum(kraus * target.conj()[None], 2)
        if self.measure == "phase":
            return _with_global_phase(diagonals[0])
        return Overlaps(diagonals[0] if len(kraus) == 1 else product(diagonals.T, diagonals.conj()))

    def _of_kets(
        self,
        kets: Complex[Array, "r*d N"],
        kraus: Complex[Array, "Q d d"],
        is_lossy: bool,
        given: Array | None,
    ) -> Comparison:
        size, target, angles = (
            self.space.size,
            self.target.astype(kraus.dtype),
            jnp.zeros(0, kraus.real.dtype),
        )
        corrected, rotated = kraus, target
        if self.measure == "local":
            after, before = best_local_gates(kraus[0], target)
            corrected = product(product(after, kraus[0]), before)[None]
            rotated = product(product(dagger(after), target), dagger(before))
        overlaps = cache(partial(self._overlaps, corrected, target))
        if self.free_phases is not None:
            angles = best_angles(overlaps(), self.free_phases) if given is None else given
            rotated = phase_factors(angles, self.free_phases)[:, None] * target
        traces = jnp.sum(rotated.conj()[None] * kraus, (1, 2)) / size
        survival = 1 if self.space.is_whole and not is_lossy else squared_modulus(kraus).sum() / size
        mean = self._average(squared_modulus(traces).sum(), survival)

        def with_lost(residuals: Array, weight: float = 1) -> Float[Array, " R"]:
            lost = [safe_root(weight * (1 - squared_modulus(kets).sum() / size))[None]] if is_lossy else []
            return jnp.concatenate([real_vector(residuals), *lost])

        if self.measure == "distance":
            residuals = pure_residuals(kraus.ravel() / size**0.5, rotated.ravel() / size**0.5) / 2**0.5
            score = jnp.sum(residuals**2), lambda: residuals
        elif self.measure == "phase":
            errors = (kets - self.space._from_kraus(rotated[None])) / (2 * size) ** 0.5
            score = 1 - traces[0].real, lambda: with_lost(errors, 1 / 2)
        elif isinstance(self.measure, str):
            score = 1 - mean, lambda: with_lost(self._errors(kets, rotated))
        else:
            score = called(self.measure, kraus[0], target).astype(angles.dtype), lambda: None
        return Comparison(*score, lambda: mean, overlaps, angles, corrected[0] if len(kraus) == 1 else None)

    def _errors(
        self, kets: Complex[Array, "r*d N"], target: Complex[Array, "d d"]
    ) -> Complex[Array, "r*d N"]:
        """The kets' part off the target. Leakage counts fully, and other errors by d/(d + 1)."""
        size = self.space.size
        kraus = self.space.kraus(kets := without_phase_derivative(kets / size**0.5))
        along = jnp.sum(target.conj()[None] * kraus, (1, 2), keepdims=True) * target[None] / size
        return kets - self.space._from_kraus(kraus - (size / (size + 1)) ** 0.5 * (kraus - along))

    def _of_images(self, images: Complex[Array, "S d d"], keeps_all: bool, given: Array | None) -> Comparison:
        size, angles = self.space.size, jnp.zeros(0, images.real.dtype)
        basis, target = self.space.basis().astype(images.dtype), self.target.astype(images.dtype)
        if self.is_unitary:
            wanted = conjugated(target, basis)
        else:
            wanted = jnp.einsum("jilk,skl->sij", target.reshape((size,) * 4), basis, precision="highest")

        overlaps = cache(partial(lambda wanted: Overlaps(jnp.sum(images * wanted.conj(), 0)), wanted))
        if self.free_phases is not None:
            angles = best_angles(overlaps(), self.free_phases) if given is None else given
            wanted = density_matrices(phase_factors(angles, self.free_phases))[None] * wanted
        survival = 1 if keeps_all else jnp.trace(images[0]).real / size**0.5

        def choi(images: Complex[Array, "S d d"]) -> Array:
            return jnp.einsum("slk,sij->kilj", basis, images, precision="highest").reshape(size**2, -1) / size

        def mean() -> Array:
            if not self.is_unitary:
                return self._average(fidelity(choi(images), choi(wanted)), survival)
            return self._average((overlap(images, wanted).sum() + size**2 - len(images)) / size**2, survival)

        if self.measure == "distance":
            coordinates = traceless_coordinates if keeps_all else to_coordinates
            difference = (images - wanted) / (2 * size**2) ** 0.5
            score = overlap(difference, difference).sum(), lambda: coordinates(difference).ravel()
        else:
            score = 1 - mean(), lambda: None
        return Comparison(*score, mean, overlaps, angles)

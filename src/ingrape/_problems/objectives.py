"""Objectives turn final states into a loss."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._engines.engine import Stack
from .._model.inputs import ArrayInput
from .._model.operators.compact import LARGEST_ALWAYS_DENSE, in_full
from .._model.operators.hermitian import as_hermitian
from .._model.operators.sparse import Sparse
from .._model.operators.stacks import stored
from .._model.operators.tensor_dims import TensorDims, common_dims
from .._model.states.coordinates import traceless_coordinates
from .._model.states.inputs import as_states, bloch_cure
from .._model.states.states import Pure, density_matrices
from .._model.time_dependence.sampling import tracing_function
from .._support.arrays import is_traced, module_of
from .._support.module import Module
from .._support.wrong_arguments import check_function, is_function, kind_of, wrong_kind
from .._transforms.linalg import eigh
from .._transforms.shard_map import varying_axes
from .fidelity import fidelity, overlap
from .mixtures import Mixtures, pure_residuals, real_and_imaginary, squared, without_phase_derivative

_MOST_DECOMPOSED = 512  # levels of a sparse observable, whose least eigenvalue is then still sought


class Objective(Module):
    """Call it on a ket or a density matrix for its loss, or on a stack for the mean loss."""

    _takes_any_hermitian: ClassVar[bool] = True
    _dims: TensorDims = eqx.field(default=TensorDims(), kw_only=True, static=True)

    @abstractmethod
    def _losses(self, states: Stack) -> Float[Array, " S"]: ...

    @abstractmethod
    def _check(self, shape: tuple[int, ...]) -> None:
        """Refuse a stack of states of this shape, if it does not fit."""

    def _residuals(self, states: Stack) -> Float[Array, " R"] | None:
        """A vector whose squared length is the mean loss, if there is one."""
        return None

    def _losses_of_mixtures(self, states: Mixtures) -> Float[Array, " S"]:
        return self._losses(states.matrices())

    def _residuals_of_kets(self, kets: Complex[Array, "S N"]) -> Float[Array, " R"] | None:
        return None

    def _reads_whole_states(self) -> bool:
        """Whether it makes even one ket into a density matrix."""
        return True

    def _floor(self) -> Any:
        """The least value over all states, or NaN if that is unknown."""
        return 0.0

    def _unit(self) -> Any:
        """The size of a loss that is far from its floor."""
        return 1.0

    def __call__(self, rho: ArrayInput) -> Float[Array, ""]:
        states = as_states(rho, "rho", linear=self._takes_any_hermitian, kets_above=LARGEST_ALWAYS_DENSE)
        shape = (len(states) if states.ndim == 3 else 1, *states.shape[-2:])
        self._check(shape)
        common_dims(objective=self._dims, rho=rho)
        if isinstance(states, Pure):
            return self._losses_of_mixtures(Mixtures(states.kets.reshape(shape[0], 1, -1))).mean()
        return self._losses(states.reshape(shape)).mean()


def dims_in(penalties: Sequence[Any]) -> list[TensorDims]:
    """Those of the objective in each penalty that has one."""
    return [getattr(getattr(penalty, "cost", None), "_dims", TensorDims()) for penalty in penalties]


class _TargetObjective(Objective):
    target: Complex[Array, "*S N N"]

    def __init__(self, target: ArrayInput) -> None:
        self.target = as_states(target, "target", kets_above=LARGEST_ALWAYS_DENSE)
        self._dims = common_dims(target=target)

    def _check(self, shape: tuple[int, ...]) -> None:
        if self.target.shape not in (shape, shape[1:]):
            levels, own = shape[-1], self.target.shape[-1]
            if levels != own:
                hint = f" {bloch_cure()}" if (own, levels) == (3, 2) else ""
                raise ValueError(
                    f"`target` has shape {self.target.shape}, but the system has {levels} levels.{hint}"
                )
            raise ValueError(
                f"`target` has shape {self.target.shape}, but must be one state, or {shape} to pair each "
                "initial state with a target."
            )

    def _targets(self, states: Stack) -> Stack:
        return jnp.broadcast_to(in_full(self.target).astype(states.dtype), states.shape)

    def _target_kets(self, like: Complex[Array, "S N"]) -> Complex[Array, "S N"] | None:
        if not isinstance(self.target, Pure):
            return None
        return jnp.broadcast_to(self.target.kets.astype(like.dtype), like.shape)


class Distance(_TargetObjective):
    """The paper's objective, the squared Hilbert–Schmidt distance from a target σ.

        ‖ρ − σ‖² = Tr (ρ − σ)²

    Like every objective, it can be called on a state for its loss, or on a stack for the mean.

    Args:
        target: A ket (N,), a density matrix (N, N), or a stack (S, N, N) with one target an initial state.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.Distance([1, 0])([0, 1]))
        2.0
    """

    def _losses(self, states: Stack) -> Float[Array, " S"]:
        difference = states - self._targets(states)
        return overlap(difference, difference)

    def _residuals(self, states: Stack) -> Float[Array, " R"]:
        return traceless_coordinates(states - self._targets(states)).ravel() / len(states) ** 0.5

    def _losses_of_mixtures(self, states: Mixtures) -> Float[Array, " S"]:
        if (kets := states.single()) is None or (targets := self._target_kets(kets)) is None:
            return self._losses(states.matrices())
        return jnp.sum(jax.vmap(pure_residuals)(kets, targets) ** 2, 1)

    def _residuals_of_kets(self, kets: Complex[Array, "S N"]) -> Float[Array, " R"]:
        if (targets := self._target_kets(kets)) is None:
            return self._residuals(density_matrices(kets))
        return jax.vmap(pure_residuals)(kets, targets).ravel() / len(kets) ** 0.5

    def _reads_whole_states(self) -> bool:
        return not isinstance(self.target, Pure)


class Infidelity(_TargetObjective):
    """One minus the Uhlmann–Jozsa fidelity with a target σ.

        1 − (Tr √(√ρ σ √ρ))²

    Either state may be pure or rank-deficient. For a pure target ψ this is 1 − ⟨ψ|ρ|ψ⟩.

    Args:
        target: A ket (N,), a density matrix (N, N), or a stack (S, N, N) with one target an initial state.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.Infidelity([1, 0])([[0.75, 0], [0, 0.25]]))
        0.25
    """

    _takes_any_hermitian = False

    def _losses(self, states: Stack) -> Float[Array, " S"]:
        return 1 - jax.vmap(fidelity)(states, self._targets(states))

    def _losses_of_mixtures(self, states: Mixtures) -> Float[Array, " S"]:
        """Where either state is pure, the fidelity is Tr ρσ."""
        if (targets := self._target_kets(states.kets[:, 0])) is not None:
            return 1 - squared(jnp.sum(states.kets * targets.conj()[:, None], -1)).sum(1)
        if states.single() is None:
            return self._losses(states.matrices())
        return 1 - states.expectations(self.target)

    def _residuals_of_kets(self, kets: Complex[Array, "S N"]) -> Float[Array, " R"]:
        """1 − ⟨σ⟩ = ‖ψ − σψ‖² + ⟨σ − σ²⟩, and the last term is 0 for a pure target."""
        kets = jax.vmap(without_phase_derivative)(kets)
        if (targets := self._target_kets(kets)) is not None:
            images = targets * jnp.sum(targets.conj() * kets, 1, keepdims=True)
        else:
            matrices = jnp.broadcast_to(self.target.astype(kets.dtype), (*kets.shape, kets.shape[1]))
            images = jnp.einsum("sij,sj->si", matrices, kets, precision="highest")
        rest = jnp.sum(images.conj() * (kets - images)).real
        mixed = rest > 64 * len(kets) * float(np.finfo(rest.dtype).eps)
        root = jnp.where(mixed, jnp.sqrt(jnp.where(mixed, rest, 1)), 0)
        return jnp.append(real_and_imaginary(kets - images), root) / len(kets) ** 0.5

    def _reads_whole_states(self) -> bool:
        return False


class Expectation(Objective):
    """The loss −Tr ρO, so that minimising it maximises an observable O.

    Args:
        observable: O, Hermitian, (N, N).
        maximize: With `False`, the loss is +Tr ρO.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.Expectation([[1, 0], [0, -1]])([1, 0]))
        -1.0
    """

    observable: Complex[Array, "N N"]
    maximize: bool = eqx.field(static=True)

    def __init__(self, observable: ArrayInput, *, maximize: bool = True) -> None:
        if not isinstance(maximize, bool | np.bool_):
            raise wrong_kind("maximize", "be True or False", maximize)
        self.observable, self.maximize = stored(as_hermitian(observable, "observable")), bool(maximize)
        self._dims = common_dims(observable=observable)

    def _check(self, shape: tuple[int, ...]) -> None:
        if self.observable.shape != shape[1:]:
            raise ValueError(
                f"`observable` has shape {self.observable.shape}, but the states have shape {shape[1:]}."
            )

    def _losses(self, states: Stack) -> Float[Array, " S"]:
        mean = overlap(states, in_full(self.observable).astype(states.dtype)[None])
        return -mean if self.maximize else mean

    def _losses_of_mixtures(self, states: Mixtures) -> Float[Array, " S"]:
        mean = states.expectations(self.observable)
        return -mean if self.maximize else mean

    def _reads_whole_states(self) -> bool:
        return False

    def _spectrum(self) -> tuple[Any, Any]:
        """The eigenvalues, and the size of the entries to whose rounding each is known."""
        observable: Any = jax.lax.stop_gradient(self.observable) if is_traced(self) else self.observable
        if isinstance(observable, Sparse):
            if np.array_equal(*observable.pattern.indices[1:]):
                return (diagonal := observable.discs()[0]), abs(diagonal)
            observable = observable.to_array()
        matrix: Any = module_of(observable).asarray(observable)
        _, vectors = eigh(matrix) if is_traced(matrix) else np.linalg.eigh(matrix)
        with jax.default_matmul_precision("highest"):
            spectrum = (vectors.conj() * (matrix @ vectors)).sum(0).real
            return spectrum, (abs(vectors) * (abs(matrix) @ abs(vectors))).sum(0)

    def _floor_and_gap(self) -> tuple[Any, Any]:
        """The least loss, and its distance from the next eigenvalue."""
        xp, observable = module_of(self.observable), self.observable
        if isinstance(observable, Sparse) and len(observable) > _MOST_DECOMPOSED:
            _, rows, columns = observable.pattern.indices
            if np.any(rows != columns):
                return np.nan, 1.0
        spectrum, sizes = self._spectrum()
        spectrum = -spectrum if self.maximize else spectrum
        rounding = 64 * float(np.finfo(spectrum.dtype).eps)
        spectrum = xp.where(abs(spectrum) <= rounding * sizes, 0, spectrum)
        least = spectrum.min()
        gap = xp.where(spectrum - least > rounding * sizes, spectrum - least, np.inf).min()
        gap = xp.where(gap < np.inf, gap, abs(least))
        return xp.where(abs(least) <= rounding * gap, 0, least), gap

    def _floor(self) -> Any:
        return self._floor_and_gap()[0]

    def _unit(self) -> Any:
        return self._floor_and_gap()[1]


class StateFunction(Objective):
    """A user's function of one density matrix."""

    function: Callable[[Array], Any]

    def _check(self, shape: tuple[int, ...]) -> None:
        pass  # `as_objective` has tried it

    def _losses(self, states: Stack) -> Float[Array, " S"]:
        return jax.vmap(self.function)(states).astype(states.real.dtype)

    def _floor(self) -> float:
        return np.nan


class _Closure(eqx.Module):
    """A function that captured traced values, which are leaves here so that they can leave their trace."""

    converted: Callable[[Array], Any]
    dtype: np.dtype = eqx.field(static=True)

    def __call__(self, rho: Array) -> Any:
        return self.converted(rho.astype(self.dtype))


def as_objective(objective: Any, name: str, shape: tuple[int, ...]) -> Objective:
    """`objective`, ready for stacks of states of this shape."""
    if isinstance(objective, Objective) and type(objective).__call__ is Objective.__call__:
        objective._check(shape)
        return objective
    if not is_function(objective, "objective") or hasattr(objective, "dims"):
        is_state = hasattr(objective, "shape") or isinstance(objective, list)
        raise wrong_kind(
            name,
            "be Distance(...), Infidelity(...), Expectation(...) or a function of ρ",
            objective,
            "For a target state, pass Distance(target) or Infidelity(target)." if is_state else "",
        )
    check_function(objective, name, "ρ", role="objective")
    example = jax.ShapeDtypeStruct(shape[1:], jax.dtypes.canonicalize_dtype(complex))
    with tracing_function(f"`{name}`"):
        traced, output = jax.make_jaxpr(lambda rho: objective(rho), return_shape=True)(example)
    if getattr(output, "shape", None) != () or jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise ValueError(
            f"`{name}` must return one real number (take `.real` of a trace), but returns "
            f"{'a complex one' if getattr(output, 'shape', None) == () else kind_of(output)}."
        )
    if is_traced(traced.consts) and not is_traced(objective) and not varying_axes(traced.consts):
        objective = _Closure(eqx.filter_closure_convert(objective, example), example.dtype)
    elif jax.tree_util.all_leaves([objective]):
        objective = jax.tree_util.Partial(objective)  # or a problem could not be passed to `jax.jit`
    return StateFunction(objective)

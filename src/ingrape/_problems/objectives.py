"""Objectives turn final states into a loss."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._model.inputs import ArrayInput
from .._model.operators.compact import LARGEST_ALWAYS_DENSE, in_full
from .._model.operators.hermitian import as_hermitian
from .._model.operators.sparse import Sparse
from .._model.operators.stacks import stored
from .._model.operators.tensor_dims import TensorDims, common_dims
from .._model.states.coordinates import to_coordinates, traceless_coordinates
from .._model.states.inputs import as_states, bloch_cure
from .._model.states.states import States, as_stack, as_value, overlap
from .._model.time_dependence.sampling import tracing_function
from .._support.arrays import is_traced, module_of, squared_modulus
from .._support.module import Module, hook
from .._support.recording import Recording, record, self_contained
from .._support.wrong_arguments import check_function, is_function, kind_of, wrong_kind
from .._transforms.linalg import eigh
from .._transforms.shard_map import varying_axes
from .fidelity import fidelity
from .loss import LossInfo, real_vector

_MOST_DECOMPOSED = 512  # levels of a sparse observable, whose least eigenvalue is then still sought


class Objective(Module):
    """The base of every objective, which scores final states. Define `state_losses`.

    Call it on a ket or a density matrix for its loss, or on a stack for the mean loss. It may be given kets
    or matrices, so its value must depend on a state's density matrix alone, and not on a ket's phase.

    Attributes:
        takes_any_hermitian (bool): Whether a call may pass any Hermitian matrix, and not only a state.

    Examples:
        >>> import ingrape as ig
        >>> class Excited(ig.extend.Objective):
        ...     def state_losses(self, states):
        ...         return states.populations()[:, 1]
        >>> print(f"{Excited()([0.6, 0.8]):.2f}")
        0.64
    """

    takes_any_hermitian: ClassVar[bool] = True
    _dims: TensorDims = eqx.field(default=TensorDims(), kw_only=True, static=True)

    @hook
    @abstractmethod
    def state_losses(self, states: States) -> Float[Array, " S"]:
        """The loss of each of S states."""

    @hook
    def state_residuals(self, states: States) -> Inexact[Array, "..."] | None:
        """Real or complex numbers whose squared length is the sum of the S losses. By default, `None`."""
        return None

    @hook
    def loss_info(self) -> LossInfo:
        """What is known of the loss beforehand, such as `LossInfo(floor=0)`. By default, nothing."""
        return LossInfo()

    @hook
    def checked_for(self, shape: tuple[int, int, int]) -> Self:
        """This objective, or an error if it does not fit a stack of states of the shape (S, N, N)."""
        return self

    def __call__(self, rho: ArrayInput) -> Float[Array, ""]:
        given = as_states(rho, "rho", linear=self.takes_any_hermitian, kets_above=LARGEST_ALWAYS_DENSE)
        states = as_stack(as_value(given))
        shape: Any = states.shape
        checked = self.checked_for(shape)
        common_dims(objective=self._dims, rho=rho)
        return mean_loss(checked, states)


def mean_loss(objective: Objective, states: States) -> Float[Array, ""]:
    losses = objective.state_losses(states)
    if getattr(losses, "shape", None) != (len(states),) or jnp.iscomplexobj(losses):
        got = "complex numbers" if jnp.iscomplexobj(losses) else kind_of(losses)
        raise TypeError(
            f"`{type(objective).__name__}.state_losses` must return one real number for each state, of shape "
            f"({len(states)},), but returns {got}."
        )
    return losses.mean()


def residuals_of_mean(objective: Objective, states: States) -> Float[Array, " R"] | None:
    """A vector whose squared length is `mean_loss`, if there is one."""
    residuals = objective.state_residuals(states)
    return None if residuals is None else real_vector(residuals) / len(states) ** 0.5


def pure_residuals(ket: Complex[Array, " N"], unit: Complex[Array, " N"]) -> Float[Array, " 2N+2"]:
    """A vector of squared length ‖ψψ† − φφ†‖², for φ of length 1. It keeps its digits as ψ nears φ."""
    along = jnp.sum(unit.conj() * ket)
    across = ket - along * unit
    mixed = 2**0.5 * along.conj() * across
    rest = jnp.stack([squared_modulus(along) - 1, squared_modulus(across).sum()])
    return jnp.concatenate([mixed.real, mixed.imag, rest])


def without_phase_derivative(kets: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """The same unit vector, with the change in its global phase taken out of its derivative.

    That phase does not change the loss, and in a residual it would mislead Gauss–Newton.
    """
    angle = jnp.sum(jax.lax.stop_gradient(kets).conj() * kets).imag
    return kets * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))


def dims_in(penalties: Sequence[Any]) -> list[TensorDims]:
    """Those of the objective in each penalty, if it holds one."""

    def is_objective(node: Any) -> bool:
        return isinstance(node, Objective)

    held = (filter(is_objective, jax.tree.leaves(penalty, is_leaf=is_objective)) for penalty in penalties)
    return [next((each._dims for each in objectives), TensorDims()) for objectives in held]


class _TargetObjective(Objective):
    target: Complex[Array, "*S N N"]

    def __init__(self, target: ArrayInput) -> None:
        self.target = as_states(
            target, "target", operators=self.takes_any_hermitian, kets_above=LARGEST_ALWAYS_DENSE
        )
        self._dims = common_dims(target=target)

    def checked_for(self, shape: tuple[int, int, int]) -> Self:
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
        return self

    def _targets(self, like: Complex[Array, "S N N"]) -> Complex[Array, "S N N"]:
        return jnp.broadcast_to(in_full(self.target).astype(like.dtype), like.shape)

    def _target_kets(self, like: Complex[Array, "S N"]) -> Complex[Array, "S N"] | None:
        """None unless the targets are held as kets."""
        kets = as_value(self.target).kets_up_to_phase
        return None if kets is None else jnp.broadcast_to(kets.astype(like.dtype), like.shape)


@self_contained
class Distance(_TargetObjective):
    """The paper's objective, the squared Hilbert–Schmidt distance from a target σ.

        ‖ρ − σ‖² = Tr (ρ − σ)²

    Like every objective, it can be called on a state for its loss, or on a stack for the mean.

    Args:
        target: A ket (N,), a density matrix (N, N), or a stack (S, N, N) with one target an initial state.
            It is traceless just if the initial operator is.

    Examples:
        >>> import ingrape as ig
        >>> print(ig.Distance([1, 0])([0, 1]))
        2.0
    """

    def state_losses(self, states: States) -> Float[Array, " S"]:
        if (kets := states.kets_up_to_phase) is not None and (targets := self._target_kets(kets)) is not None:
            return jnp.sum(jax.vmap(pure_residuals)(kets, targets) ** 2, 1)
        difference = (matrices := states.matrices()) - self._targets(matrices)
        return overlap(difference, difference)

    def state_residuals(self, states: States) -> Float[Array, "S R"]:
        if (kets := states.kets_up_to_phase) is not None and (targets := self._target_kets(kets)) is not None:
            return jax.vmap(pure_residuals)(kets, targets)
        coordinates = to_coordinates if states.is_lossy else traceless_coordinates
        return coordinates((matrices := states.matrices()) - self._targets(matrices))

    def loss_info(self) -> LossInfo:
        return LossInfo(floor=0.0, is_distance=True)


@self_contained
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

    takes_any_hermitian = False

    def state_losses(self, states: States) -> Float[Array, " S"]:
        if states.kets_up_to_phase is not None or isinstance(self.target, States):
            return 1 - states.expectation(self.target)  # Where either state is pure, the fidelity is Tr ρσ.
        return 1 - jax.vmap(fidelity)(matrices := states.matrices(), self._targets(matrices))

    def loss_info(self) -> LossInfo:
        return LossInfo(floor=0.0)

    def state_residuals(self, states: States) -> Float[Array, " R"] | None:
        """1 − ⟨σ⟩ = ‖ψ − σψ‖² + ⟨σ − σ²⟩. The last term is 0 for a pure target, so all states share one."""
        if (kets := states.kets_up_to_phase) is None:
            return None
        kets = jax.vmap(without_phase_derivative)(kets)
        if (targets := self._target_kets(kets)) is not None:
            images = targets * jnp.sum(targets.conj() * kets, 1, keepdims=True)
        else:
            matrices = jnp.broadcast_to(self.target.astype(kets.dtype), (*kets.shape, kets.shape[1]))
            images = jnp.einsum("sij,sj->si", matrices, kets, precision="highest")
        rest = jnp.sum(images.conj() * (kets - images)).real
        if states.is_lossy:
            rest += len(kets) - squared_modulus(kets).sum()
        mixed = rest > 64 * len(kets) * float(np.finfo(rest.dtype).eps)
        root = jnp.where(mixed, jnp.sqrt(jnp.where(mixed, rest, 1)), 0)
        return jnp.append(real_vector(kets - images), root)


@self_contained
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

    def checked_for(self, shape: tuple[int, int, int]) -> Self:
        if self.observable.shape != shape[1:]:
            raise ValueError(
                f"`observable` has shape {self.observable.shape}, but the states have shape {shape[1:]}."
            )
        return self

    def state_losses(self, states: States) -> Float[Array, " S"]:
        mean = states.expectation(self.observable)
        return -mean if self.maximize else mean

    def _spectrum(self) -> tuple[Any, Any]:
        """The eigenvalues, and the size of the entries to whose rounding each is known."""
        observable: Any = jax.lax.stop_gradient(self.observable) if is_traced(self) else self.observable
        if isinstance(observable, Sparse):
            if np.array_equal(*observable.pattern.indices[1:]):
                return (diagonal := observable.gershgorin_discs()[0]), abs(diagonal)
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

    def loss_info(self) -> LossInfo:
        return LossInfo(*self._floor_and_gap())


@self_contained
class StateFunction(Objective):
    """A user's function of one density matrix."""

    function: Callable[[Array], Any]

    def state_losses(self, states: States) -> Float[Array, " S"]:
        matrices = states.matrices()
        return jax.vmap(partial(called, self.function))(matrices).astype(matrices.real.dtype)


def as_objective(objective: Any, name: str, shape: tuple[int, int, int]) -> Objective:
    """`objective`, ready for stacks of states of this shape."""
    if isinstance(objective, Objective) and type(objective).__call__ is Objective.__call__:
        return objective.checked_for(shape)
    if not is_function(objective, "objective") or hasattr(objective, "dims"):
        is_state = hasattr(objective, "shape") or isinstance(objective, list)
        raise wrong_kind(
            name,
            "be Distance(...), Infidelity(...), Expectation(...) or a function of ρ",
            objective,
            "For a target state, pass Distance(target) or Infidelity(target)." if is_state else "",
        )
    check_function(objective, name, "ρ", role="objective")
    return StateFunction(as_real_function(objective, name, matrix_shape(shape[-1])))


def matrix_shape(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size, size), jax.dtypes.canonicalize_dtype(complex))


def called(function: Callable[..., Any], *arguments: Array) -> Array:
    """A function from `as_real_function`. A recording takes only the types for which it was made."""
    if isinstance(function, Recording):
        arguments = tuple(each.astype(complex if jnp.iscomplexobj(each) else float) for each in arguments)
    return function(*arguments)


def as_real_function(function: Any, name: str, *examples: jax.ShapeDtypeStruct) -> Callable[..., Any]:
    """A user's function that returns one real number, in a form that a problem can hold."""
    with tracing_function(f"`{name}`"):
        output = (recording := record(function, *examples, differentiated=False)).shapes
    if getattr(output, "shape", None) != () or jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise ValueError(
            f"`{name}` must return one real number (take `.real` of a trace), but returns "
            f"{'a complex one' if getattr(output, 'shape', None) == () else kind_of(output)}."
        )
    if is_traced(recording) and not is_traced(function) and not varying_axes(recording.numbers):
        return record(function, *examples)  # What it captured can then leave its trace, as leaves.
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)  # or a problem could not be passed to `jax.jit`
    return function

"""Reading QuTiP's list form of a time-dependent operator, `[A0, [A1, f], …]`, and what stands for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._support.arrays import AnyArray
from ..._support.wrong_arguments import kind_of
from ..inputs import as_array, as_operator, as_operators
from ..operators.hermitian import as_hermitian
from ..operators.outlines import with_outline
from ..operators.sparse import is_sparse
from ..operators.stacks import scaled, summed, zero_like
from .coefficients import Coefficient, as_coefficient
from .other_libraries import is_qobjevo, is_timeqarray, qobjevo_terms, timeqarray_terms


class Term(NamedTuple):
    operator: Any
    coefficient: Coefficient | None


def _is_evolving(value: Any) -> bool:
    return is_qobjevo(value) or is_timeqarray(value)


def _rank(value: Any) -> int | None:
    """That of the array that it would be, judged by the first entries. None for a function or text."""
    if isinstance(value, list | tuple):
        return None if (rank := _rank(value[0]) if value else 0) is None else 1 + rank
    if hasattr(value, "shape") and not type(value).__module__.startswith("scipy.interpolate"):
        return len(value.shape)
    return None if callable(value) or isinstance(value, str) else 0


def _is_pair(value: Any) -> bool:
    """[operator, coefficient], and neither a matrix of two rows nor a list of two terms."""
    if not (isinstance(value, list | tuple) and len(value) == 2 and _is_operator(value[0])):
        return False
    return _rank(value[1]) in (None, 0, 1)


def _is_operator(value: Any) -> bool:
    return _rank(value) == 2


def _is_list_form(value: Any) -> bool:
    return _is_evolving(value) or (isinstance(value, list | tuple) and (_rank(value) or 0) > 2)


def _entries(value: Any, name: str) -> list[tuple[Any, Any, str]]:
    """Each term's operator, coefficient and name."""
    if _is_evolving(value):
        parts = (qobjevo_terms if is_qobjevo(value) else timeqarray_terms)(value, name)
        return [entry for part in parts for entry in _entries(part, name)]
    if _is_pair(value):
        inner = _entries(value[0], name)
        if any(coefficient is not None for _, coefficient, _ in inner):
            raise TypeError(
                f"`{name}` gives a coefficient to an operator that has one. Multiply the two first."
            )
        return [(operator, value[1], name) for operator, _, _ in inner]
    if isinstance(value, list | tuple) and _is_pair(value[::-1]) and not _rank(value[0]):
        raise ValueError(
            f"`{name}` has a coefficient before its operator. Write [operator, coefficient], or for a "
            "constant, their product."
        )
    if _is_list_form(value):
        return [entry for index, part in enumerate(value) for entry in _entries(part, f"{name}[{index}]")]
    if _rank(value) is None and not isinstance(value, list | tuple):
        raise TypeError(
            f"`{name}` must be an operator or [operator, coefficient], but got {kind_of(value)}. "
            "A time-dependent sum is written [A0, [A1, f], …]."
        )
    return [(value, None, name)]


def _terms(value: Any, name: str, size: int | None) -> tuple[list[AnyArray], list[Term]]:
    """The constant operators, and the terms that vary."""
    constants, terms = [], []
    for given, coefficient, label in _entries(value, name):
        size = len(operator := as_operator(given, label, size))
        if coefficient is None:
            constants.append(operator)
        elif _rank(coefficient) == 0:
            constants.append(scaled(as_array(coefficient, f"the coefficient of {label}"), operator))
        else:
            terms.append(Term(operator, as_coefficient(coefficient, label)))
    return constants, terms


def _symmetric(outline: Any) -> Any:
    """The outline of an operator's Hermitian part."""
    if not is_sparse(outline):
        return outline + outline.T
    outline = outline.with_mirror_places()
    return outline.holding(outline.values + outline.mirrored().conj())


def read_hamiltonian(value: Any) -> tuple[AnyArray, list[Term]]:
    if not _is_list_form(value) and (_rank(value) is not None or isinstance(value, str | list | tuple)):
        return as_hermitian(value, "hamiltonian"), []
    constants, terms = _terms(value, "hamiltonian", None)
    total = summed(constants) if constants else zero_like(terms[0].operator)
    return with_outline(as_hermitian(total, "hamiltonian"), [total], _symmetric), terms


def read_jumps(values: Any, size: int) -> tuple[list[AnyArray], list[list[Term]]]:
    """The constant jumps, and the terms of each that varies."""
    if _is_evolving(values) or (_is_pair(values) and _rank(values[1]) is None):
        raise TypeError("`jumps` must be a list of jumps, so one that varies needs two brackets: [[J, f]].")
    if not isinstance(values, list | tuple):
        return as_operators(values, "jumps", size, as_operator), []
    fixed, varying = [], []
    for index, value in enumerate(values):
        constants, terms = _terms(value, f"jumps[{index}]", size)
        is_bare = all(coefficient is None for _, coefficient, _ in _entries(value, ""))
        if len(constants) > 1 and is_bare and not _is_evolving(value):
            raise ValueError(
                f"`jumps[{index}]` is a list of constant operators. List each jump apart, or add them up if "
                "they are one jump."
            )
        if not terms:
            fixed.append(summed(constants))
        else:
            varying.append([*([Term(summed(constants), None)] if constants else []), *terms])
    return fixed, varying


def constant(convert: Callable[..., AnyArray]) -> Callable[..., AnyArray]:
    """`convert`, for an operator that a control multiplies."""

    def checked(value: Any, name: str, size: int) -> AnyArray:
        if _is_evolving(value) or _is_pair(value):
            raise TypeError(
                f"`{name}` must be constant: only `hamiltonian` and `jumps` take known terms. To multiply a "
                "control by a function of time, use controls.Mapped or controls.Carriers."
            )
        return convert(value, name, size)

    return checked

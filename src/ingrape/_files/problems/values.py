"""Operators and states as a problem file spells them. Nothing here is evaluated as code."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
from pydantic import ValidationError

from ..._model.operators.compact import LARGEST_ALWAYS_DENSE
from ..._model.states.inputs import as_states, from_bloch
from ..._model.states.states import States, density_matrices
from ..._support.memory import require_host_memory
from ..._support.text import suggestion
from ..numpy_files import read_arrays, the_one_array
from ..text import LARGEST_DATA_FILE, FileError, read_bytes
from .matrices import Matrix, as_own, check_levels, on_diagonal, read_sparse, tensor_product
from .schema import as_word, explain

_FIXED = {
    "sigma_x": [[0, 1], [1, 0]],
    "sigma_y": [[0, -1j], [1j, 0]],
    "sigma_z": [[1, 0], [0, -1]],
    "sigma_plus": [[0, 1], [0, 0]],
    "sigma_minus": [[0, 0], [1, 0]],
    "hadamard": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "cz": np.diag([1, 1, 1, -1]),
    "swap": np.eye(4)[[0, 2, 1, 3]],
}
_OF_TWO_QUBITS = ("cnot", "cz", "swap")
_OF_ANY_SIZE = {
    "identity": lambda size: on_diagonal(np.ones(size)),
    "zero": lambda size: on_diagonal(np.zeros(size)),
    "number": lambda size: on_diagonal(np.arange(size)),
    "destroy": lambda size: on_diagonal(np.arange(1, size) ** 0.5, 1),
    "create": lambda size: on_diagonal(np.arange(1, size) ** 0.5, -1),
}


def _entry(value: Any) -> complex:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, str):
        text = value.replace(" ", "").lower()
        try:
            return complex(text[:-1] + "j" if text.endswith("i") else text)
        except ValueError:
            pass
    raise ValueError(f'{value!r:.40} is not a number. Write a complex one as text, such as "0.5-2j".')


def numbers(value: Any, ndim: int) -> np.ndarray:
    def convert(value: Any, depth: int) -> Any:
        if depth and not isinstance(value, list):
            raise ValueError(
                f"expected a list of {'rows' if depth == 2 else 'numbers'}, but got {value!r:.40}."
            )
        return [convert(entry, depth - 1) for entry in value] if depth else _entry(value)

    rows = convert(value, ndim)
    if ndim == 2 and len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows must be equally long, but have {[len(row) for row in rows]} entries.")
    return np.array(rows, complex)


def _one_of(table: Any, forms: tuple[str, ...], others: tuple[str, ...] = ()) -> str:
    if not isinstance(table, dict):
        raise ValueError(
            f"expected a table with one of the keys {', '.join(forms)}, but got {table!r:.40}. "
            f"Write it as {{ {forms[0]} = ... }}."
        )
    for key in table:
        if key not in forms + others:
            raise ValueError(f"unknown key '{key}'. {suggestion(key, forms + others)}")
    given = [key for key in table if key in forms]
    if len(given) != 1:
        raise ValueError(f"give exactly one of the keys {', '.join(forms)}.")
    return given[0]


def _level(number: Any, size: int) -> np.ndarray:
    if isinstance(number, bool) or number not in range(size):
        raise ValueError(f"'level' must be a whole number from 0 to {size - 1}, but is {number!r}.")
    return np.eye(1, size, int(number))[0]


def _thermal(occupation: Any, size: int) -> np.ndarray:
    """An oscillator's populations, scaled so that those of the levels that are kept add up to 1."""
    if type(occupation) not in (int, float) or not 0 <= occupation < np.inf:
        raise ValueError(f"'thermal' must be a mean occupation of at least 0, but is {occupation!r:.40}.")
    populations = (occupation / (1 + occupation)) ** np.arange(size)
    return populations / populations.sum()


class Source:
    """A problem file, and the other files that it names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: dict[str, bytes] = {}
        self.parts: dict[int, tuple[int, ...]] = {}
        """For pictures: the sizes of the factors of a tensor product, by its number of levels."""
        self.ladders: set[int] = set()
        """The numbers of levels with which "destroy" or "create" was used."""

    @contextmanager
    def at(self, key: str, called: str | None = None) -> Iterator[None]:
        """Blame `key` for whatever the library refuses. `called` is the library's name for it."""
        try:
            yield
        except ValidationError as error:
            inner, cause = explain(error)
            raise FileError(f"{self.path}: {key}{'.' if inner else ''}{inner}: {cause}") from error
        except (ValueError, TypeError, OverflowError) as error:
            if str(error).startswith(f"{self.path}: "):
                raise
            cause = str(error).replace(f"`{called}`", f"`{key.rpartition('.')[2]}`")
            raise FileError(f"{self.path}: {key}: {cause}") from error

    def locate(self, name: Any) -> Path:
        if not isinstance(name, str):
            raise ValueError(f"a file's name must be text, but is {name!r:.40}.")
        path = self.path.parent / name
        if not path.exists():
            path = self.path.parent / name.replace("\\", "/")
        self.files[name] = read_bytes(path, LARGEST_DATA_FILE)
        return path

    def _array(self, name: Any, may_be_sparse: bool = False) -> Matrix:
        path = self.locate(name)
        arrays = read_arrays(path, self.files[name])
        if may_be_sparse and {"format", "shape"} <= set(arrays):
            return read_sparse(path, self.files[name])
        return the_one_array(path, arrays).astype(complex)

    def operator(self, value: Any, size: int | None) -> Any:
        """`size` is the number of levels for names such as "destroy", if the context gives it."""
        return as_own(self._operator(value, size))

    def _operator(self, value: Any, size: int | None) -> Matrix:
        if isinstance(value, str):
            value = {"file" if re.search(r"\.\w+$", value) else "name": value}
        table: Any = {"matrix": value} if isinstance(value, list) else value
        form = _one_of(table, ("name", "matrix", "diagonal", "file", "sum", "tensor"), ("scale", "levels"))
        content, size = table[form], check_levels(table["levels"]) if "levels" in table else size
        if form in ("sum", "tensor"):
            matrix = self._combination(form, content, size)
        elif form == "diagonal":
            diagonal = numbers(content, 1)
            check_levels(len(diagonal))
            matrix = on_diagonal(diagonal)
        else:
            matrix = (
                _named(content, size)
                if form == "name"
                else self._array(content, may_be_sparse=True)
                if form == "file"
                else numbers(content, 2)
            )
        word = as_word(str(content)) if form == "name" else None
        if word in _OF_TWO_QUBITS:
            self.parts.setdefault(4, (2, 2))
        elif word in ("destroy", "create"):
            self.ladders.add(matrix.shape[0])
        if matrix.ndim != 2 or ("levels" in table and matrix.shape[0] != size):
            raise ValueError(
                f"expected a matrix{f' of {size} levels' if size else ''}, but its shape is {matrix.shape}."
            )
        return _entry(table.get("scale", 1)) * matrix

    def _combination(self, form: str, parts: Any, size: int | None) -> Matrix:
        if not isinstance(parts, list) or not parts:
            raise ValueError(f"'{form}' must list at least one operator.")
        if form == "tensor":
            product = tensor_product(factors := [self._operator(part, 2) for part in parts])
            sizes = tuple(each.shape[0] for each in factors)
            if len(sizes) > len(self.parts.get(product.shape[0], (1,))):
                self.parts[product.shape[0]] = sizes
            return product
        total = self._operator(parts[0], size)
        for part in parts[1:]:
            if (term := self._operator(part, total.shape[0])).shape != total.shape:
                raise ValueError(
                    f"the terms of a sum must have one shape, but have {total.shape} and {term.shape}."
                )
            total = total + term
        return total

    def subspace(self, value: Any, size: int) -> Any:
        """Level numbers, or kets as the rows of an array."""
        if isinstance(value, str):
            return self._array(value)
        if not isinstance(value, list) or not value:
            raise ValueError(
                f"must list level numbers or kets, or name a .npy file of kets, but is {value!r:.40}."
            )
        if any(isinstance(entry, list | dict) for entry in value):
            return [self._ket(entry, size) for entry in value]
        if any(isinstance(entry, bool | str) for entry in value):
            raise ValueError(f"level numbers must be whole numbers, but got {value!r:.40}.")
        return value

    def _ket(self, value: Any, size: int) -> np.ndarray:
        table: Any = {"ket": value} if isinstance(value, list) else value
        content = table[form := _one_of(table, ("ket", "level", "file"))]
        ket = (
            _level(content, size)
            if form == "level"
            else numbers(content, 1)
            if form == "ket"
            else self._array(content)
        )
        if ket.shape not in ((size,), (size, 1)):
            raise ValueError(f"each ket must have {size} entries, but one has shape {ket.shape}.")
        return ket.ravel()

    def state(self, value: Any, name: str, size: int | None, operators: bool = False) -> np.ndarray:
        """A density matrix, or a stack of them for a list of states. Kets of many levels are columns.

        Without a `size`, the state's own table gives it. With `operators`, it may be a traceless one.
        """
        if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
            states = alike([self.state(entry, name, size, operators) for entry in value])
            return np.concatenate([state.reshape(-1, *state.shape[-2:]) for state in states])
        forms = "bloch", "ket", "matrix", "populations", "level", "thermal", "file", *["operator"] * operators
        form, table = _one_of(value, forms, ("levels",) * (size is None)), cast(dict[str, Any], value)
        content, size = table[form], check_levels(table["levels"]) if "levels" in table else size

        def levels() -> int:
            if size is None:
                raise ValueError(
                    f"its size is not known here; write {{ {form} = {content!r:.20}, levels = 10 }}."
                )
            return size

        readers = {
            "bloch": lambda: from_bloch(numbers(content, 1)),
            "ket": lambda: numbers(content, 1),
            "matrix": lambda: numbers(content, 2),
            "populations": lambda: self.operator({"diagonal": content}, size),
            "level": lambda: _level(content, levels()),
            "thermal": lambda: as_own(on_diagonal(_thermal(content, levels()))),
            "file": lambda: self._array(content),
            "operator": lambda: self.operator(content, size),
        }
        states = as_states(readers[form](), name, size, operators=operators, kets_above=LARGEST_ALWAYS_DENSE)
        return np.asarray(states.kets)[..., None] if isinstance(states, States) else np.asarray(states)


def alike(states: list[np.ndarray]) -> list[np.ndarray]:
    """The states in one form: kets become density matrices if any of the others is one."""
    if len({state.shape[-1] for state in states}) == 1:
        return states
    require_host_memory(
        32 * sum(x.size // x.shape[-1] * x.shape[-2] for x in states), "This list", "List only kets."
    )
    return [density_matrices(state[..., 0]) if state.shape[-1] == 1 else state for state in states]


def _named(name: Any, size: int | None) -> Matrix:
    word = as_word(str(name))
    if word in _FIXED:
        return np.array(_FIXED[word], complex)
    if word not in _OF_ANY_SIZE:
        raise ValueError(f"unknown operator {name!r:.60}. {suggestion(word, [*_FIXED, *_OF_ANY_SIZE])}")
    if size is None:
        raise ValueError(f'the size of "{word}" is not known here; write {{ name = "{word}", levels = 3 }}.')
    return _OF_ANY_SIZE[word](size)

"""Files name fields by a table, so that renaming one in the code cannot change a file."""

import dataclasses

import equinox as eqx
import pytest

import ingrape as ig
from ingrape._files.results.stored_controls import STORED_CLASSES
from ingrape._solvers.drivers.checkpoints.names import FIELD_NAMES
from ingrape._support.stored_names import named_leaves, stored_as


def test_the_tables_have_every_field_of_every_control_and_of_a_solvers_state():
    public = {getattr(ig.controls, name) for name in ig.controls.__all__} - {ig.Control}
    assert {x for x in public if isinstance(x, type) and issubclass(x, ig.Control)} <= set(STORED_CLASSES)
    for kind, (_, names) in STORED_CLASSES.items():
        assert set(names) == {field.name for field in dataclasses.fields(kind)}, kind
    for kind, names in FIELD_NAMES.items():
        assert set(names) == set(kind._fields), kind


def test_a_renamed_field_keeps_its_stored_name_in_a_subclass_too():
    class Listed(eqx.Module):
        new: tuple

    class Derived(Listed):
        own: float

    tree, table = {"a": Derived((1.0, None, 2.0), 3.0)}, {Listed: stored_as(new="old")}
    assert named_leaves(tree, table) == {"a/old/0": 1.0, "a/old/2": 2.0, "a/own": 3.0}
    with pytest.raises(KeyError, match="new"):
        named_leaves(Listed(()), {Listed: stored_as("old")})

"""Every public name has a place in the reference, with its arguments and an example that is right."""

import doctest
import inspect
import re
from enum import EnumType
from operator import attrgetter
from pathlib import Path

import pytest

import ingrape as ig

PAGES = [path.read_text("utf-8") for path in sorted(Path(__file__).parents[2].glob("docs/reference/*.md"))]
MODULES = (
    ig,
    ig.controls,
    ig.penalties,
    ig.noise,
    ig.environment,
    ig.qubit,
    ig.gradients,
    ig.lab,
    ig.plot,
    ig.extend,
)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if module is ig or getattr(ig, name, None) is not getattr(module, name)
}
METHODS = {
    f"ingrape.{method}": attrgetter(method)(ig)
    for method in (
        "Problem.terms",
        "Problem.residuals",
        "Problem.closed",
        "GateProblem.report",
        "Ensemble.report",
        "Control.parameter_bounds",
        "Result.lane",
    )
}
DOCUMENTED = PUBLIC | METHODS


def test_every_public_name_is_listed_and_described_once():
    text = "\n".join(PAGES)
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(PUBLIC)
    listed = re.findall(r"^\| `(\S+)` \|.*\]\(\.\./\.\./src/(\S+)\.py\) \|$", text, re.MULTILINE)
    homes = {f"ingrape.{name}": source.replace("/", ".") for name, source in listed}
    assert homes == {name: value.__module__ for name, value in PUBLIC.items()}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_described(name):
    value = DOCUMENTED[name]
    if isinstance(value, EnumType):
        names = set(value.__members__)
    else:
        names = {
            name
            for name in inspect.signature(
                value.__init__ if inspect.isclass(value) and not issubclass(value, tuple) else value
            ).parameters
            if name != "self" and not name.startswith("_")
        }
    described = re.findall(r"^    \**(\w+)(?: \(.*?\))?: ", inspect.getdoc(value), re.MULTILINE)
    assert names <= set(described)


@pytest.mark.parametrize("name", [name for name in ig.extend.__all__ if name[0].isupper()])
def test_an_interface_for_extension_has_just_the_members_that_are_described(name):
    """They are all kept for good, so none may become public by accident."""
    kind = getattr(ig.extend, name)
    listed = re.search(
        rf"^::: ingrape.extend.{name}\n(?: +options:\n +members: (.*))?", "\n".join(PAGES), re.M
    )[1]
    listed = set(re.findall(r"\w+", listed or ""))
    own = {*vars(kind), *inspect.get_annotations(kind)} - {*dir(ig.Control), "tree_flatten", "tree_unflatten"}
    mentioned = re.findall(r"^    (\w+)(?: \(.*?\))?: |`(\w+)`", inspect.getdoc(kind), re.MULTILINE)
    for_users = {"terms", "residuals", "sampling_error", "closed"} if name == "AbstractProblem" else set()
    assert {member for member in own if member[0] != "_"} <= listed | {*map("".join, mentioned)} | for_users
    assert listed <= set(dir(kind))


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        DOCUMENTED[name].__doc__, {"__name__": "__main__"}, name, None, 0
    )
    assert any(re.search(rf"(\.|def ){name.rpartition('.')[2]}", line.source) for line in example.examples)
    assert any(line.want for line in example.examples)
    report = []
    failed, _ = doctest.DocTestRunner().run(example, out=report.append)
    assert not failed, "".join(report)

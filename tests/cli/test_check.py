"""`ingrape check`, and the advice that `ingrape run` gives."""

import json

import pytest

from ingrape import Status
from ingrape._cli import check_command, device_checks
from ingrape._cli.advice import advice_for
from ingrape._engines.choice import ENGINES
from ingrape._files.problems.problem_file import ProblemFile


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_check_passes_here(ingrape):
    assert "All 16 checks agree with SciPy." in ingrape("check").stdout


def test_every_engine_has_a_check():
    assert {name.split(",")[0] for name in device_checks.CHECKS} > {engine.name for engine, _ in ENGINES}


def test_a_device_that_is_off_or_raises_fails_with_a_whole_report(ingrape, monkeypatch):
    def out_of_memory():
        raise RuntimeError("RESOURCE_EXHAUSTED")

    def off_by_a_little():
        check = device_checks.CHECKS["analytic"]()
        return check._replace(run=lambda: ((found := check.run())[0] * (1 + 1e-6), found[1]))

    checks = {"broken": out_of_memory, "off": off_by_a_little, "good": device_checks.CHECKS["analytic"]}
    monkeypatch.setattr(check_command, "CHECKS", checks)
    monkeypatch.setattr(check_command, "_LIMITS", {"float64": 1e-9})
    output = ingrape("check", "--json", code=1)
    broken, off, good = (report := json.loads(output.stdout))["checks"]
    assert [row["passed"] for row in (report, broken, off, good)] == [False, False, False, True]
    assert (broken["failure"], off["error"]) == (
        "RuntimeError: RESOURCE_EXHAUSTED",
        pytest.approx(1e-6, 1e-3),
    )
    assert "2 of 3 checks FAILED" in output.stderr


def test_advice_leaves_out_what_the_file_uses(problem):
    def advice(status, **changes):
        return advice_for(status, ProblemFile(problem(*changes.pop("replace", ()), **changes)).document)

    assert "default" not in advice(Status.stalled)
    assert "learning_rate" not in advice(Status.nonfinite)
    assert 'guess = "random"' in advice(Status.stationary)
    assert 'guess = "random"' not in advice(
        Status.stationary, replace=[("[control]", '[control]\nguess = "random"')]
    )

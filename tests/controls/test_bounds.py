import jax
import numpy as np
import pytest
import scipy.optimize
from cases import assert_close, first_example, flat, replayed

import ingrape as ig
from ingrape.controls import Frozen

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAR = 99.0


def reached(bounds, drives):
    """The lowest and the highest value of each drive."""
    return ig.PiecewiseConstant(np.outer([-FAR, FAR], np.ones(drives)), duration=1.0, u_bounds=bounds)().u


@pytest.mark.parametrize(
    ("bounds", "lows", "highs"),
    [
        ([(-1, 2)], [-1], [2]),
        ([(-1, 1), (0, None), (None, 3)], [-1, 0, -FAR], [1, FAR, 3]),
        (np.array([[-1, 1], [-2, 2], [-3, 3]]), [-1, -2, -3], [1, 2, 3]),
        (scipy.optimize.Bounds([-1, -2], [1, 2]), [-1, -2], [1, 2]),
        (scipy.optimize.Bounds(ub=2), [-FAR, -FAR], [2, 2]),
        pytest.param([(-1, 1), (-1, 1)], [-1, -1], [1, 1], id="sides would pin every drive"),
        pytest.param([(-1, 1), (-2, 2)], [-1, -2], [1, 2], id="sides would be refused"),
        pytest.param([(0, None), (1, 2)], [0, 1], [FAR, 2], id="sides would hold None"),
        pytest.param(([-2, -1], [1, 2]), [-2, -1], [1, 2], id="both fit"),
        pytest.param(((-1, 0), (1, 0)), [-1, 0], [1, 0], id="sides pin one drive"),
        pytest.param(([1, -1], [1, -1]), [1, -1], [1, -1], id="pairs would be refused"),
        pytest.param([(-1, -2), None], [-1, -2], [FAR, FAR], id="an open side"),
        pytest.param(([-1, -2, -3], 1), [-1, -2, -3], [1, 1, 1], id="sides of three"),
    ],
)
def test_each_form_is_read_alike_when_concrete_and_traced(bounds, lows, highs):
    assert_close(reached(bounds, len(lows)), [lows, highs], 0)
    if not isinstance(bounds, scipy.optimize.Bounds):
        assert_close(jax.jit(reached, static_argnums=1)(bounds, len(lows)), [lows, highs], 0)


def test_a_list_of_tuples_that_fits_both_forms_keeps_its_meaning_with_a_warning():
    with pytest.warns(UserWarning, match=r"read as \(lows, highs\)"):
        assert_close(reached([(-2, -1), (1, 2)], 2), [[-2, -1], [1, 2]], 0)


def test_pairs_for_the_incoherent_controls():
    control = ig.PiecewiseConstant(n=[[0, 0], [9, 9]], duration=1.0, n_bounds=[(None, 3), (1, 2)])
    assert_close(control().n, [[0, 1], [3, 2]], 0)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [([(-1, 1)] * 4, r"\(low, high\), or 3 such pairs"), ([(-1, 1), (2, 1), (0, 1)], "low ≤ high.*index 1")],
)
def test_pairs_that_do_not_fit(bounds, message):
    with pytest.raises(ValueError, match=message):
        reached(bounds, 3)


@pytest.mark.slow
def test_frozen_entries_stay_through_a_solve_and_a_file(tmp_path):
    control = Frozen(flat(1.0, 1.0, u_bounds=(-9, 9)), lambda c: (c.u[np.array([0, -1])], c.n[:3]))
    result = ig.optimize(first_example(), control)
    assert replayed(result.pulse) < 1e-10
    ig.save(tmp_path / "result.npz", result)
    for pulse in (result.pulse, ig.load(tmp_path / "result.npz").control()):
        assert_close(np.flatnonzero(pulse.u == 1), [0, 9], 0)
        assert_close(np.flatnonzero(pulse.n == 1), [0, 1, 2], 0)


def test_only_entries_can_be_frozen():
    with pytest.raises(ValueError, match="computes new values"):
        Frozen(flat(1.0, 1.0), lambda control: control.u[0] + 1)

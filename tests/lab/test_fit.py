"""Fits against closed forms, and their error bars against the truth."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close
from scipy.optimize import minimize
from scipy.stats import chi2, multinomial

import ingrape as ig

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 10, 41)
DESIGN = np.c_[np.ones(41), TIMES]
SIGMA = 0.1 + TIMES / 50
LINE = 2 - 0.3 * TIMES + SIGMA * np.random.default_rng(0).normal(size=41)


def line(p):
    return p["offset"] + p["slope"] * TIMES


def ramsey(p, times=TIMES, xp=jnp):
    excited = 0.5 - 0.48 * xp.exp(-p["rate"] * times) * xp.cos(p["omega"] * times)
    return xp.stack([1 - excited, excited], -1)


def counts_of(seed, shots=200, truth=None):
    return np.random.default_rng(seed).multinomial(shots, ramsey(truth or {"omega": 2.0, "rate": 0.1}, xp=np))


def flat(tree):
    return np.array(jax.tree.leaves(tree))


def test_a_line_has_the_values_of_weighted_least_squares():
    found = ig.lab.fit(line, {"slope": 0, "offset": 0}, data=LINE, sigma=SIGMA)
    weighted = DESIGN / SIGMA[:, None]
    values, (squares,), _, _ = np.linalg.lstsq(weighted, LINE / SIGMA)
    covariance = np.linalg.inv(weighted.T @ weighted)
    assert_close(flat(found.parameters), values, 1e-8)
    assert_close(found.covariance, covariance, 1e-14)
    assert_close(flat(found.errors), np.diag(covariance) ** 0.5, 1e-13)
    assert_close([found.chi2, found.p_value], [squares, chi2.sf(squares, 39)], 1e-9)
    assert (found.dof, found.status, found.names) == (39, ig.Status.stationary, ["offset", "slope"])
    assert f"± {covariance[1, 1] ** 0.5:.2g}" in str(found)


def test_without_sigma_the_scatter_gives_the_errors():
    found = ig.lab.fit(line, {"slope": 0, "offset": 0}, data=1e-12 * LINE)
    values, covariance = np.polyfit(TIMES, LINE, 1, cov=True)
    assert_close(1e12 * flat(found.parameters), values[::-1], 1e-7)
    assert_close(1e24 * found.covariance, covariance[::-1, ::-1], 1e-12)
    assert found.p_value is None


def test_counts_take_the_multinomial_likelihood():
    counts = counts_of(1, shots=5)  # So few that many are 0, and least squares would be off.
    found = ig.lab.fit(ramsey, {"omega": 1.95, "rate": 0.05}, counts=counts)

    def cost(x):
        return -multinomial.logpmf(counts, 5, ramsey({"omega": x[0], "rate": x[1]}, xp=np)).sum()

    best = minimize(cost, [2, 0.1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    assert_close(flat(found.parameters), best.x, 1e-6)
    assert_close(found.chi2, 2 * (best.fun + multinomial.logpmf(counts, 5, counts / 5).sum()), 1e-8)
    assert found.dof == 39


def test_three_outcomes_have_the_multinomial_covariance():
    found = ig.lab.fit(lambda p: jnp.append(p, 1 - p.sum()), np.array([0.3, 0.3]), counts=[10, 30, 60])
    chances = np.array([0.1, 0.3])
    assert_close(found.parameters, chances, 1e-8)
    assert_close(found.covariance, (np.diag(chances) - np.outer(chances, chances)) / 100, 1e-9)


@pytest.mark.parametrize("kind", ["counts", "data"])
def test_the_error_bars_cover_the_truth_two_times_in_three(kind):
    truth, pulls, alarms = {"omega": 2.0, "rate": 0.1}, [], 0
    for seed in range(200):
        noisy = ramsey(truth, xp=np) + 0.03 * np.random.default_rng(seed).normal(size=(41, 2))
        given = {"counts": counts_of(seed)} if kind == "counts" else {"data": noisy, "sigma": 0.03}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = ig.lab.fit(ramsey, {"omega": 1.9, "rate": 0.2}, **given)
        pulls.append((flat(found.parameters) - flat(truth)) / flat(found.errors))
        alarms += len(caught)
    assert_close(np.mean(np.abs(pulls) < 1, 0), [0.683] * 2, 0.085)  # 2.6 standard errors
    assert alarms <= 2


def test_single_shots_do_not_make_a_right_model_look_wrong():
    times = np.linspace(0, 10, 3000)
    counts = np.random.default_rng(0).multinomial(1, ramsey({"omega": 2.0, "rate": 0.1}, times, np))
    found = ig.lab.fit(lambda p: ramsey(p, times), {"omega": 1.9, "rate": 0.2}, counts=counts)
    assert chi2.sf(found.chi2, found.dof) < 1e-6 < 0.01 < found.p_value


@pytest.mark.parametrize(("unit", "x64"), [(1e9, True), (1e-9, True), (1e9, False)])
def test_the_units_do_not_matter(unit, x64):
    plain = ig.lab.fit(ramsey, {"omega": 1.9, "rate": 0.0}, counts=counts_of(2))
    with jax.enable_x64(x64):
        found = ig.lab.fit(
            lambda p: ramsey(p, TIMES / unit), {"omega": 1.9 * unit, "rate": 0.0}, counts=counts_of(2)
        )
    assert_close(
        (flat(found.parameters) / unit - flat(plain.parameters)) / flat(plain.errors),
        [0, 0],
        1e-4 if x64 else 0.02,
    )
    assert_close(flat(found.errors) / unit / flat(plain.errors), [1, 1], 1e-3)
    assert found.status == ig.Status.stationary


def test_a_qubit_is_fitted_through_its_dynamics():
    def model(qubit):
        return ig.to_bloch(ig.trajectory(qubit, ig.Pulse([0] * 10, [0] * 10, 1.0), ig.from_bloch([1, 0, 0])))

    t, held = np.arange(11.0), ig.Qubit(0, 0.1, 0)
    exact = np.c_[np.exp(-t / 40) * np.cos(t), -np.exp(-t / 40) * np.sin(t), 1 - np.exp(-t / 20)]
    with pytest.warns(UserWarning, match="cannot fix mu: the model does not depend on mu"):
        found = ig.lab.fit(model, ig.Qubit(0.9, 0.1, 0.3), data=exact, sigma=0.01, bounds=(held, None))
    assert_close([found.parameters.omega, found.parameters.gamma], [1, 0.05], 1e-9)
    assert (found.errors.mu, found.dof) == (np.inf, 31)


def test_a_combination_that_the_data_cannot_fix_is_named():
    def model(p):
        return ramsey({"omega": p["gain"] * p["dipole"] ** 2, "rate": p["rate"]})

    with pytest.warns(
        UserWarning, match="cannot fix dipole, gain: raising dipole by 0.5% and lowering gain by 1% "
    ):
        found = ig.lab.fit(model, {"gain": 2e9, "dipole": 3.1e-5, "rate": 0.2}, counts=counts_of(3))
    plain = ig.lab.fit(ramsey, {"omega": 1.9, "rate": 0.2}, counts=counts_of(3))
    assert (found.errors["gain"], found.errors["dipole"], found.dof) == (np.inf, np.inf, plain.dof)
    assert_close([found.errors["rate"], found.chi2], [plain.errors["rate"], plain.chi2], 1e-7)
    assert "gain" in found.message
    assert not np.isnan(found.covariance).any()


def test_a_combination_that_they_barely_fix_is_named():
    with pytest.warns(UserWarning, match=r"barely fix .*parameters\[0\].*parameters\[1\]"):
        ig.lab.fit(
            lambda p: p[0] + p[1] * (1 + 1e-4 * (TIMES - 5) ** 2), [1, 1], data=2 + 0 * TIMES, sigma=0.1
        )


def test_a_slope_that_is_only_rounding_is_no_slope():
    def model(p):
        return jnp.abs(jnp.exp(1j * p["phase"]) * (line(p) + 5 + 0j))

    with pytest.warns(UserWarning, match="does not depend on phase"):
        found = ig.lab.fit(model, {"slope": 0, "offset": 0, "phase": 0.3}, data=LINE + 5, sigma=SIGMA)
    assert (found.parameters["phase"], found.dof) == (0.3, 39)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_guess_on_a_point_of_symmetry_leaves_it(unit):
    def rabi(p, xp=jnp):
        total = (p["drive"] ** 2 + p["detuning"] ** 2) ** 0.5
        return (p["drive"] / total * xp.sin(total * TIMES / unit / 2)) ** 2

    exact = rabi({"drive": unit, "detuning": 0.4 * unit}, np)
    found = ig.lab.fit(rabi, {"drive": unit, "detuning": 0}, data=exact, sigma=0.01)
    assert_close(abs(flat(found.parameters)) / unit, [0.4, 1], 1e-7)


def test_a_parameter_that_matters_only_later_is_fitted():
    found = ig.lab.fit(
        lambda p: p[0] * jnp.exp(-p[1] * TIMES), [0, 1], data=3 * np.exp(-0.4 * TIMES), sigma=0.1
    )
    assert_close(flat(found.parameters), [3, 0.4], 1e-8)


def test_a_wrong_model_is_called_wrong():
    with pytest.warns(UserWarning, match="χ² is .* for 40 degrees of freedom.*the model is wrong"):
        found = ig.lab.fit(lambda omega: ramsey({"omega": omega, "rate": 0}), 2.0, counts=counts_of(4))
    assert found.p_value < 1e-10


@pytest.mark.parametrize(
    "bounds",
    [
        {"slope": (-0.2, None)},
        ({"slope": -0.2}, None),
        ({"slope": -0.2, "offset": None}, 9),
        {"slope": (-0.2, -0.2)},
    ],
)
def test_a_bound_holds(bounds):
    with pytest.warns(UserWarning, match="the model is wrong"):
        found = ig.lab.fit(line, {"slope": -5, "offset": 0}, data=LINE, sigma=SIGMA, bounds=bounds)
    assert_close(flat(found.parameters), [np.average(LINE + 0.2 * TIMES, weights=SIGMA**-2), -0.2], 1e-7)
    is_fixed = bounds == {"slope": (-0.2, -0.2)}
    assert found.status == ig.Status.stationary
    assert (found.errors["slope"] == 0, found.dof, "holds slope" in found.message) == (
        is_fixed,
        39 + is_fixed,
        not is_fixed,
    )


def test_the_edge_of_a_model_is_not_taken_for_a_minimum():
    with pytest.warns(UserWarning, match="not converged.*`bounds`"):
        found = ig.lab.fit(lambda p: jnp.where(p < 0, np.nan, p) * np.ones(4), 1.0, data=[-1.0] * 4, sigma=1)
    assert found.status == ig.Status.stalled


def test_any_pytrees_and_complex_numbers():
    class Mixer(eqx.Module):
        gain: complex
        size: int

    def model(p):
        return {"iq": p[0].gain * jnp.ones(p[0].size), "level": p[1]["x"]}

    data = {"iq": [1 + 2j, 3 + 4j], "level": [[5.0, 6.0]]}
    found = ig.lab.fit(
        model, (Mixer(1j, 2), {"x": np.zeros((1, 2), int)}), data=data, sigma={"iq": 2, "level": [1, 3]}
    )
    assert_close(np.r_[found.parameters[0].gain, found.parameters[1]["x"][0]], [2 + 3j, 5, 6], 1e-7)
    assert_close(np.r_[found.errors[0].gain, found.errors[1]["x"][0]], [2**0.5 * (1 + 1j), 1, 3], 1e-12)
    assert found.names[1:3] == ["parameters[0].gain.imag", "parameters[1]['x'][0, 0]"]
    assert len(ig.plot.fit(found).axes[1].lines) == 4


def test_it_needs_only_forward_mode_and_never_goes_stale():
    def model(p):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + factor * p), (0, 0.0))[1]

    for factor in (1.0, 2.0):
        assert_close(ig.lab.fit(model, 0.0, data=6.0, sigma=1).parameters, 2 / factor, 1e-9)


GOOD = {"model": ramsey, "parameters": {"omega": 2.0, "rate": 0.1}, "counts": counts_of(0)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": None}, "exactly one of `data` and `counts`"),
        ({"sigma": 0.1}, "`sigma` would have no effect"),
        ({"counts": counts_of(0).T}, r"`counts` has shape \(2, 41\), but `model` returns \(41, 2\)"),
        ({"counts": counts_of(0) / 200}, "whole numbers.*Give frequencies as `data`"),
        ({"counts": -counts_of(0)}, "must not be negative"),
        ({"counts": 0 * counts_of(0)}, "are all 0"),
        ({"model": lambda p: 0.99 * ramsey(p)}, "at the guess.*must sum to 1"),
        ({"model": lambda p: ramsey(p)[:, 1:], "counts": counts_of(0)[:, 1:]}, "stack k and N − k"),
        ({"model": lambda p: ramsey(p) + 0j}, "real probabilities"),
        ({"model": lambda p: None}, "`model` must return an array"),
        ({"model": lambda p: ramsey(p, xp=np)}, "`model` cannot be traced"),
        ({"model": lambda p: ramsey(p) * ig.Qubit(1, 1, -p["rate"]).gamma}, "`gamma` must not be negative"),
        ({"model": lambda p: ramsey(p | {"rate": jnp.sqrt(p["rate"] - 0.1)})}, "no finite derivative"),
        ({"parameters": {"omega": np.nan, "rate": 0.1}}, "`parameters` must be finite"),
        ({"parameters": "omega"}, "`parameters` must hold the numbers"),
        ({"bounds": {"rat": (0, 1)}}, "form of `parameters`.*rat"),
        ({"bounds": {"rate": 0}}, "must be a pair"),
        ({"bounds": {"rate": (1, 0)}}, "low ≤ high, but are 1 and 0 for rate"),
        ({"counts": None, "data": np.full((41, 2), np.nan)}, "`data` must be finite"),
        ({"counts": None, "data": counts_of(0), "sigma": 0}, "`sigma` must be positive"),
        ({"counts": None, "data": counts_of(0), "sigma": SIGMA}, r"`sigma` has shape \(41,\)"),
        ({"counts": None, "data": 1.0, "model": lambda p: p["rate"]}, "no more data than parameters"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ig.lab.fit(**GOOD | changes)


def test_the_picture_has_the_frequencies_and_the_residuals():
    counts = counts_of(0)
    found = ig.lab.fit(**GOOD)
    upper, lower = ig.plot.fit(found, TIMES[::-1]).axes
    fitted = np.asarray(ramsey(found.parameters))[::-1, 1]
    assert_close([line for line in upper.lines if line.get_gid()][1].get_ydata(), fitted, 1e-12)
    assert_close(upper.containers[1][0].get_ydata().astype(float), counts[::-1, 1] / 200, 1e-15)
    assert np.array_equal(np.sign(lower.lines[1].get_ydata()), np.sign(counts[::-1, 1] / 200 - fitted))
    with pytest.raises(ValueError, match="`x` has 3 entries"):
        ig.plot.fit(found, [1, 2, 3])

"""Each picture must show the right numbers, in the axes that it is given."""

import numpy as np
import oracles
import pytest
import qutip
from cases import START, assert_close, first_example, guess
from matplotlib.figure import Figure
from scipy.linalg import expm

import ingrape as ig

QUBIT, PULSE = ig.Qubit(1.0, 0.1, 0.01), ig.Pulse(np.linspace(-1, 2, 10), np.linspace(0, 3, 10), 0.5)
FINAL = oracles.qubit().replay(PULSE, START)


@pytest.fixture
def ax():
    ax = Figure().add_subplot()
    yield ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_controls_are_steps(ax):
    assert ig.plot.controls(PULSE, which="u", ax=ax) is ax
    values, edges, _ = ax.patches[0].get_data()
    assert_close(values, PULSE.u[:, 0], 0)
    assert_close(edges, np.linspace(0, 5, 11), 1e-14)


def test_rates(ax):
    ig.plot.rates(QUBIT, PULSE, ax=ax)
    rates = sorted((patch.get_data()[0] for patch in ax.patches), key=sum)
    assert_close(rates, [0.01 * PULSE.n[:, 0], 0.01 * (PULSE.n[:, 0] + 1)], 1e-15)


def test_populations(ax):
    ig.plot.populations(QUBIT, PULSE, START, ax=ax)
    assert_close([line.get_ydata()[-1] for line in ax.lines], np.diag(FINAL).real, 1e-13)


def test_the_bloch_ball():
    ax = ig.plot.bloch(QUBIT, PULSE, START, label="path", ax=Figure().add_subplot(projection="3d"))
    (path,) = (line for line in ax.lines if line.get_label() == "path")
    assert_close(np.array(path.get_data_3d())[:, -1], oracles.bloch(FINAL), 1e-13)


def test_convergence_and_the_printed_summary(ax):
    result = ig.optimize(first_example(), guess())
    ig.plot.convergence(result, ax=ax)
    assert_close(ax.lines[0].get_ydata(), result.history, 0)
    assert ax.get_yscale() == "log"
    assert "reached_tol" in repr(result)
    assert max(len(repr(result)), len(repr(QUBIT))) < 200


def test_a_spectrum(ax):
    omega = np.linspace(0.1, 9, 20)
    ig.plot.spectrum(omega, ig.environment.planck_density(omega, 1.0), ax=ax)
    assert_close(ax.lines[0].get_ydata(), omega**3 / np.pi**2 / np.expm1(omega), 1e-14)


def test_a_sweeps_map_and_distribution(ax):
    x, z = (grid.ravel() for grid in np.meshgrid([0, 0.1, 0.2], [0.3, 0.4]))
    targets = np.c_[x, 0 * x, z]
    result = ig.sweep(
        lambda r: (first_example(ig.from_bloch(r)), guess()), targets, max_steps=2, chunk_size=2
    )
    ig.plot.sweep_map(result, x, z, x_label="x", y_label="z", ax=ax)
    assert_close(ax.collections[0].get_array().ravel(), result.value, 0)
    distribution = ig.plot.sweep_distribution(result, ax=Figure().add_subplot())
    assert sum(bar.get_height() for bar in distribution.patches) == 6


def batch(values, statuses):
    lanes = len(values)
    return ig.Result(
        None, PULSE, np.array(values), np.zeros(lanes, int), np.array(statuses), np.ones((lanes, 1)), {}
    )


@pytest.mark.parametrize("y", [[0, 0, 0, 1, 1, 1], [0, 1, 2, 3, 4, 5]], ids=["grid", "scatter"])
def test_lanes_that_reached_tol_share_one_colour_and_leave_the_scale_to_the_others(y, ax):
    result = batch([0, 1e-17, 9e-11, 1e-3, 0.5, np.nan], [1, 1, 1, 2, 2, 5])
    (drawn,) = ig.plot.sweep_map(result, [0, 1, 2] * 2, y, ax=ax).collections
    assert (drawn.norm.vmin, drawn.norm.vmax) == (1e-3, 0.5)
    colours = drawn.to_rgba(drawn.get_array().ravel())
    assert sorted(np.unique(colours, axis=0, return_counts=True)[1]) == [1, 1, 1, 3]
    assert [text.get_text() for text in ax.get_legend().texts] == ["reached tol", "not finite"]


def test_a_legend_hides_neither_the_curves_nor_a_later_title(ax):
    ig.plot.controls(ig.Pulse(np.ones((3, 9)), None, 1.0), ax=ax).set_title(
        "a title as wide as the axes " * 2
    )
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert legend.y0 >= ax.title.get_window_extent().y1 > ax.bbox.y1


def test_each_control_has_a_row_with_its_bounds():
    u, n = np.array([[0.5, 1], [-0.5, 2]]), np.array([1.0, 3.0])
    control = ig.PiecewiseConstant(
        u, n, duration=1.0, u_bounds=([[-1, 0]] * 2, [[1, 500]] * 2), n_bounds=(0, 4)
    )
    rows = ig.plot.pulse(control, figure=Figure()).axes
    drawn = [[patch.get_data()[0].tolist() for patch in row.patches] for row in rows]
    assert drawn == [[[0.5, -0.5], [-1, -1], [1, 1]], [[1, 2], [0, 0]], [[1, 3], [0, 0], [4, 4]]]
    assert [text.get_text() for text in rows[1].texts] == ["≤ 500"]


def test_populations_name_the_fullest_product_states(ax):
    a, one = qutip.destroy(5), qutip.qeye(5)
    system = ig.System(qutip.tensor(a, a.dag()) + qutip.tensor(a.dag(), a), [qutip.tensor(one, one)])
    ig.plot.populations(system, ig.Pulse(np.zeros(4), None, 0.3), np.eye(25)[1], ax=ax)
    lines = {line.get_label(): line.get_ydata()[-1] for line in ax.lines}
    assert_close(
        [lines[r"$|01\rangle$"], lines[r"$|10\rangle$"]], [np.cos(1.2) ** 2, np.sin(1.2) ** 2], 1e-13
    )
    assert (len(ax.lines), len(ax.get_legend().texts)) == (25, 7)


def written(ax):
    """The matrix that the numbers in its cells spell."""
    matrix = np.zeros(ax.images[0].get_array().shape[:2], complex)
    for text in ax.texts:
        size, turns = map(float, text.get_text().replace("−", "-").strip("π").split())
        matrix[text.get_position()[::-1]] = size * np.exp(1j * np.pi * turns)
    return matrix


@pytest.mark.parametrize("decay", [0, 0.01], ids=["closed", "open"])
def test_a_gate_is_drawn_with_its_phases_and_leakage(decay):
    hamiltonian = qutip.rand_herm([2, 3], density=1, seed=0)
    jump, levels = decay**0.5 * qutip.tensor(qutip.qeye(2), qutip.destroy(3)), [0, 1, 3, 4]
    target = qutip.rand_unitary(4, seed=1).full()
    problem = ig.GateProblem(
        ig.System(hamiltonian, [hamiltonian], [jump] * bool(decay)), target, subspace=levels
    )
    figure = ig.plot.gate(problem, ig.Pulse([0.0], None, 0.6), figure=Figure())
    wanted, achieved, states = figure.axes[:3]
    block = expm(-0.6j * hamiltonian.full())[np.ix_(levels, levels)]
    assert_close(written(wanted), target, 0.02)
    assert_close(written(achieved), block * np.exp(-1j * np.angle(np.vdot(target, block))), 0.03)
    assert [label.get_text()[2:4] for label in achieved.get_xticklabels()] == ["00", "01", "10", "11"]

    channel = (0.6 * qutip.liouvillian(hamiltonian, [jump])).expm().full()
    images = [channel[:, 7 * level].reshape(6, 6).T[np.ix_(levels, levels)] for level in levels]
    errors, leakage = (line.get_ydata() for line in states.lines)
    assert_close(leakage, [1 - np.trace(image).real for image in images], 1e-12)
    assert_close(
        errors, [1 - (ket.conj() @ rho @ ket).real for ket, rho in zip(target.T, images, strict=True)], 1e-12
    )


def test_a_gate_is_drawn_after_the_rotations_that_are_given():
    idle = ig.GateProblem(ig.System(np.diag([0, 0.7]), [np.eye(2)]), np.eye(2), free_phases=(2,))
    rest = ig.Pulse([0.0], None, 1.0)
    figure = ig.plot.gate(idle, rest, angles=[-1.0], figure=Figure())
    assert f"{1 - 2 / 3 * np.sin(0.15) ** 2:.6f}" in figure.get_suptitle()
    assert_close(written(figure.axes[1]), np.diag(np.exp([-0.15j, 0.15j])), 0.02)
    with pytest.raises(ValueError, match="`free_phases`, so 1, but has 2"):
        ig.plot.gate(idle, rest, angles=[0, 0])


def test_free_rotations_are_taken_out_and_a_channel_is_drawn_as_a_superoperator():
    rest, qubit = ig.Pulse([0.0], [0.0], 1.0), ig.Qubit(1.0, 0.1, 0.5)
    free = ig.plot.gate(
        ig.GateProblem(ig.Qubit(1.0, 0.1, 0.0), np.eye(2), free_phases=[2]), rest, figure=Figure()
    )
    assert_close(written(free.axes[1]), np.eye(2), 0)
    channel = qutip.liouvillian(qutip.num(2), [0.5**0.5 * qutip.destroy(2)]).expm().full()
    figure = ig.plot.gate(ig.GateProblem(qubit, np.eye(4), measure="distance"), rest, figure=Figure())
    assert_close(written(figure.axes[1]), channel, 0.01)


def test_the_loss_against_a_parameter(ax):
    def build(mu):
        return ig.Problem(ig.Qubit(0.0, mu, 0.0), [1, 0], ig.Infidelity([0, 1]))

    mu, pulses = (
        np.linspace(0.8, 1.2, 4),
        {name: ig.Pulse([u], [0.0], np.pi / 2) for name, u in (("π", 1.0), ("3π", 3.0))},
    )
    ig.plot.robustness(build, mu[::-1], pulses, ax=ax)
    assert_close(
        [line.get_ydata() for line in ax.lines], np.cos(np.outer([1, 3], mu) * np.pi / 2) ** 2, 1e-13
    )


def test_the_loss_as_a_map_over_two_parameters(ax):
    def build(offset, mu):
        return ig.Problem(ig.Qubit(offset, mu, 0.0), [1, 0], ig.Infidelity([0, 1]))

    offset, mu, pulse = np.array([0, 0.5, 1]), np.array([[0.8], [1.1]]), ig.Pulse([1.0], [0.0], np.pi / 2)
    ig.plot.robustness(build, (offset, mu[::-1, 0]), pulse, ax=ax)
    rate = np.hypot(offset / 2, mu)
    assert_close(ax.collections[0].get_array(), 1 - (mu / rate * np.sin(rate * np.pi / 2)) ** 2, 1e-13)
    with pytest.raises(ValueError, match="a map shows one `control`"):
        ig.plot.robustness(build, (offset, mu[:, 0]), {"a": pulse, "b": pulse})
    with pytest.raises(ValueError, match="`y_label` names a second parameter"):
        ig.plot.robustness(lambda mu: build(0, mu), mu[:, 0], pulse, y_label="μ")


@pytest.mark.slow
def test_a_filter_function_with_its_spectrum(ax):
    plus, omega = np.sqrt([0.5, 0.5]), np.geomspace(0.01, 30, 50)
    ramsey = ig.Problem(ig.Qubit(0.0, 0.5, 0.0), plus, ig.Infidelity(plus))
    waits = {name: ig.Pulse([0.0], [0.0], time) for name, time in (("short", 1.0), ("long", 2.0))}
    ig.plot.filter_function(ramsey, waits, ig.noise.Spectrum(oracles.SZ / 2, omega, 1 / omega), ax=ax)
    for line, time in zip(ax.lines, (1, 2), strict=True):
        x, y = line.get_data()
        assert_close(y, (np.sin(x * time / 2) / x) ** 2, 1e-13)
    assert_close(ax.figure.axes[1].lines[0].get_data(), [omega, 1 / omega], 0)


CAT = (qutip.coherent(60, 3 + 2j) + 1j * qutip.coherent(60, -2)).unit()
MIXED = qutip.tensor(qutip.rand_dm(2, seed=0), qutip.rand_dm(25, seed=1))


@pytest.mark.parametrize(
    ("state", "options", "reduced"),
    [
        (CAT, {}, CAT),
        (qutip.basis(60, 59), {"extent": 20}, qutip.basis(60, 59)),
        (MIXED, {"part": 1}, MIXED.ptrace(1)),
        (qutip.tensor(CAT, qutip.basis(2, 1)).full(), {"dims": (60, 2), "part": 0}, CAT),
    ],
)
def test_a_wigner_function_is_qutips(state, options, reduced, ax):
    image = ig.plot.wigner(state, ax=ax, **options).images[0]
    values, edges = image.get_array(), np.linspace(*image.get_extent()[:2], 202)
    axis = (edges[1:] + edges[:-1])[::10] / 2
    assert_close(values[::10, ::10], qutip.wigner(reduced, axis, axis), 1e-9)
    assert_close(values.sum() * (edges[1] - edges[0]) ** 2, 1, 0.05)


def test_the_generators_waveform_is_drawn_with_its_bounds():
    def drawn(ax):
        return {
            gid: [p.get_data()[0] for p in ax.patches if p.get_gid() == gid]
            for gid in ("waveform", "curve", "bound")
        }

    knob = ig.PiecewiseConstant([1.0, -0.5], duration=2.0, u_bounds=(-1, 1))
    (shared,) = map(drawn, ig.plot.pulse(ig.controls.Mapped(knob, lambda t, u, n: (1.2 * u, n))).axes)
    assert_close(shared["waveform"] + shared["curve"], [[1, -0.5], [1.2, -0.6]], 1e-15)
    assert_close(shared["bound"], [[-1, -1], [1, 1]], 0)
    sent, arrived = map(drawn, ig.plot.pulse(ig.controls.Mapped(knob, lambda t, u, n: (100 * u, n))).axes)
    assert [[len(each) for each in row.values()] for row in (sent, arrived)] == [[1, 0, 2], [0, 1, 0]]

"""Files for generators and spectrometers, and the polar files of other tools."""

import ast
import json
import re
import warnings

import numpy as np
import openpulse
import pytest
from cases import assert_close
from click.testing import CliRunner

import ingrape as ig
from ingrape._cli import main

pytestmark = pytest.mark.filterwarnings("error")

DRIVES = np.array([[0.5, 0], [0, 2], [-2, 0], [0, -1]])
PULSE = ig.Pulse(DRIVES, None, 2.5e-7)
POINTS = (
    "2.500000E01, 0.000000E00\n1.000000E02, 9.000000E01\n1.000000E02, 1.800000E02\n5.000000E01, 2.700000E02\n"
)
SHAPE = (
    "##TITLE= test\n##JCAMP-DX= 5.00 Bruker JCAMP library\n##DATA TYPE= Shape Data\n##$SHAPE_PARAMETERS= "
    f"Type: a\n12, 13\n##NPOINTS= 4\n##XYPOINTS= (XY..XY)\n{POINTS}##END=\n"
)


def waveforms(path):
    """As the reference parser reads them, with the sample period in seconds."""

    def number(node):
        if isinstance(node, openpulse.ast.BinaryExpression):
            return number(node.lhs) + {"+": 1, "-": -1}[node.op.name] * number(node.rhs)
        if isinstance(node, openpulse.ast.UnaryExpression):
            return -number(node.expression)
        return node.value * (1j if isinstance(node, openpulse.ast.ImaginaryLiteral) else 1)

    _, period, *_, block, gate = openpulse.parse(path.read_text()).statements
    arrays = {each.identifier.name: each.init_expression for each in block.body}
    played = [arrays[play.expression.arguments[1].name].values for play in gate.body]
    assert period.init_expression.unit.name == "s"
    return np.array([list(map(number, values)) for values in played]).T, period.init_expression.value


def test_openpulse_holds_pairs_of_drives_with_all_digits(tmp_path):
    u = np.random.default_rng(0).normal(size=(9, 5)) * np.logspace(-20, 0, 9)[:, None]
    ig.save_pulse(
        tmp_path / "a.qasm", ig.Pulse(u, np.zeros(9), 1e-9 / 3), format="openpulse", scale=[4, 8, 2]
    )
    samples, period = waveforms(tmp_path / "a.qasm")
    assert_close(samples, np.c_[u[:, [0, 2]] + 1j * u[:, [1, 3]], u[:, 4]] / [4, 8, 2], 0)
    assert_close(period, 1e-9 / 3, 1e-24)


def test_a_generator_gets_the_waveform_and_not_what_the_line_makes_of_it(tmp_path):
    played = ig.controls.Mapped(ig.PiecewiseConstant(DRIVES, duration=1e-6), lambda t, u, n: (u**3, n))
    ig.save_pulse(tmp_path / "a.qasm", played, format="openpulse", scale=2)
    assert_close(waveforms(tmp_path / "a.qasm")[0][:, 0], [0.25, 1j, -1, -0.5j], 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_pulse_on_its_bound_fits(dtype, tmp_path):
    phases = np.linspace(0, 7, 200, dtype=dtype)
    pulse = ig.Pulse(
        dtype(0.3) * np.c_[np.cos(phases), np.sin(phases)],
        None,
        np.diff(np.linspace(0, 1e-6, 201, dtype=dtype)),
    )
    ig.save_pulse(tmp_path / "a.qasm", pulse, format="openpulse", scale=0.3)
    assert 1 - 1e-6 < abs(waveforms(tmp_path / "a.qasm")[0]).max() <= 1


def test_a_shape_is_laid_out_as_brukers_are(tmp_path):
    ig.save_pulse(path := tmp_path / "é\n##END= $$", PULSE, format="bruker", scale=2)
    header, points = path.read_text("ascii").split("##XYPOINTS= (XY..XY)\n")
    labels = dict(re.fullmatch("##(.+?)= (.*)", line).groups() for line in header.splitlines())
    assert points == f"{POINTS}##END=\n"
    assert list(labels)[:3] == ["TITLE", "JCAMP-DX", "DATA TYPE"]
    assert [float(labels[name]) for name in ("MINX", "MAXX", "MINY", "MAXY", "NPOINTS")] == [
        25,
        100,
        0,
        270,
        4,
    ]
    assert_close(float(labels["$SHAPE_INTEGFAC"]), abs(-0.75 + 0.5j) / 4, 1e-7)
    assert labels["TITLE"] == "____END_ __"


def test_our_own_shape_loads_unaided(tmp_path):
    u = 3e4 * np.random.default_rng(0).normal(size=(50, 2))
    u[0, 1] = -1e-9  # a phase just short of a whole turn
    ig.save_pulse(tmp_path / "a", ig.Pulse(u, None, 2e-6), format="bruker")
    assert_close((pulse := ig.load_pulse(tmp_path / "a")).u, u, 0.1)
    assert_close(pulse.dt, 2e-6, 1e-15)
    assert "3.600000E02" not in (tmp_path / "a").read_text()
    assert_close(np.hypot(*ig.load_pulse(tmp_path / "a", scale=7, duration=1).u.T).max(), 7, 1e-14)


@pytest.mark.parametrize("form", ["openpulse", "bruker"])
@pytest.mark.parametrize(
    ("pulse", "scale", "message"),
    [
        (ig.Pulse(DRIVES, None, [1, 1, 1, 1.001]), 2, "equal segments.*from 1 to 1.001. Optimise on equal"),
        (ig.Pulse([[0, 0], [0.8, 0.8]], None, 1), 1, r"\|u1 \+ i·u2\| is 1.13137085 in segment 1.*Polar"),
        (ig.Pulse([-1.000001], None, 1), 1, r"\|u1\| is 1.000001"),
        (ig.Pulse(DRIVES, [0, 0, 1, 0], 1), 2, r"incoherent control n.*Pulse\(pulse.u, None"),
        (ig.Pulse(None, [0], 1), 2, "the pulse has none"),
        (PULSE, 0, "`scale` must be positive"),
        (PULSE, [2, 2], "one for each of 1 pair"),
    ],
)
def test_a_pulse_that_does_not_fit_is_refused_with_the_cure(form, pulse, scale, message, tmp_path):
    (path := tmp_path / "a").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        ig.save_pulse(path, pulse, format=form, scale=scale)
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "bruker"}, "one pair of drives"),
        ({"scale": 2}, "CSV holds"),
        ({"format": "qasm"}, "'openpulse'"),
    ],
)
def test_an_option_that_cannot_work_is_refused(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ig.save_pulse(tmp_path / "a", ig.Pulse(np.ones((2, 3)), None, 1), **options)


@pytest.mark.parametrize("name", ["a.qasm", "a.NPY", "a.json"])
def test_a_name_that_promises_another_format_gets_a_warning(name, tmp_path):
    with pytest.warns(UserWarning, match="holds CSV"):
        ig.save_pulse(tmp_path / name, PULSE)
    assert_close(ig.load_pulse(tmp_path / name).u, DRIVES, 0)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("\n", "\r\n\r\n"),
        ("0, ", "0\t"),
        ("E01, 0.000000E00\n", "E01, 0; "),
        ("NPOINTS= 4", "n points=4 $$ four"),
        ("##END=\n", "$$ done\n##END"),
        ("1.000000E02, 1.800000E02", "-100,0"),
    ],
)
def test_a_shape_is_read(old, new, tmp_path):
    (tmp_path / "a").write_bytes(SHAPE.replace(old, new).encode())
    pulse = ig.load_pulse(tmp_path / "a", duration=1.0, scale=2)
    assert_close(np.c_[pulse.u, pulse.dt], np.c_[DRIVES, [0.25] * 4], 1e-15)


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"scale": None, "duration": None}, "length as `duration`, and the drive at 100% as `scale`"),
        ("S= 4", "S= 5", {}, "line 6: NPOINTS is 5, but there are 4 points"),
        ("E02\n##END=\n", "", {}, "cut short"),
        ("2.500000E01, 0.000000E00", "25,5, 0,5", {}, "line 8: .*decimal points"),
        ("2.500000E01", "250", {}, "line 8: .*up to 100%"),
        ("##END=", "##XYPOINTS= (XY..XY)", {}, "a second shape"),
        ("XYPOINTS", "XYDATA", {}, "gradient"),
        (SHAPE, 'OPENQASM 3.0;\ndefcalgrammar "openpulse";', {}, "written but not read"),
    ],
)
def test_a_fault_in_a_shape_is_named(old, new, options, message, tmp_path):
    (tmp_path / "a").write_text(SHAPE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        ig.load_pulse(tmp_path / "a", **{"duration": 1.0, "scale": 2} | options)


def test_a_shape_can_still_be_read_as_a_plain_table(tmp_path):
    (tmp_path / "a").write_text(SHAPE.replace("12, 13\n", ""))
    assert ig.load_pulse(tmp_path / "a", columns=["u1", "u2"], duration=1.0).u[1].tolist() == [100, 90]


HALF = repr(np.pi / 2)
QCTRL = {"rabi_rates": [0.5, 1], "azimuthal_angles": [0, np.pi / 2], "detuning": [0, 7], "duration": [1, 2]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"rabi_rate,azimuthal_angle,detuning,duration,maximum_rabi_rate\n0.5,0,0,1,4\n1,{HALF},7,2,4", {}),
        (f"azimuthal_angles,detuning,duration,maximum_rabi_rate,rabi_rates\n0,0,1,4,0.5\n{HALF},7,2,4,1", {}),
        ("amplitude_x,amplitude_y,detuning,duration,maximum_rabi_rate\n0.5,0,0,1,4\n0,1,7,2,4", {}),
        (json.dumps(QCTRL | {"maximum_rabi_rate": 4, "name": "flip"}, indent=4), {}),
        ("dt;Amplitude;Phase (°);u3\n1;2,0;0;0\n2;4,0;90;7", {}),
        ("Amplitude and phase\ndt amp phase_deg u3\n1 2 0 0\n2 4 90 7", {}),
        ("dt,amplitude,phase,u3\nns,%,deg,\n1,50,0,0\n2,100,90,7", {"scale": 4}),
        (f"1 0.5 0 0\n2 1 {HALF} 7", {"columns": "dt amplitude phase u3", "scale": 4}),
        ("1 2 0 0\n2 4 90 7", {"columns": ["dt", "amplitude", "phase (deg)", "detuning"]}),
        ("T,A,P [deg],D\n1,2,0,0\n2,4,90,7", {"columns": ["dt", "amplitude", "phase", "u3"]}),
        ("dt,u1,u2,u3\n1,1,0,0\n2,0,2,3.5", {"scale": 2}),
        ("Amplitude, phase, duration\ndt,u1,u2,u3,phase\n1,2,0,0,ramp\n2,0,4,7,hold", {}),
    ],
)
def test_a_polar_pair_becomes_i_and_q(text, options, tmp_path):
    (tmp_path / "a").write_text(text)
    pulse = ig.load_pulse(tmp_path / "a", **options)
    assert_close(np.c_[pulse.u, pulse.dt], [[2, 0, 0, 1], [0, 4, 7, 2]], 1e-15)


def test_several_pairs_in_numpys_file(tmp_path):
    np.savez(
        tmp_path / "a.npz", amplitude1=[1], phase1=[0], amplitude2=[2], phase2_deg=[90], dt=1, duration=9
    )
    assert_close(ig.load_pulse(tmp_path / "a.npz").u, [[1, 0, 0, 2]], 1e-15)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("dt,amplitude,phase,u1\n1,1,1,1", {}, "become u1 and u2"),
        ("1,1,1", {"columns": "dt amplitude u1"}, "lacks its 'phase1'"),
        ("dt,amplitude,phase [turns]\n1,1,1", {}, "either radians or degrees"),
        ("dt,amplitude [%],phase\n1,1,1", {}, "the drive at 100% as `scale`"),
        ("dt,amplitude,phase,maximum_rabi_rate\n1,1,1,4", {"scale": 2}, "its own full scale"),
        ("dt,n1\n1,1", {"scale": 2}, "`scale` would have no effect"),
        ('{"u": [1, 2],\n"dt": }', {}, "line 2: is not valid JSON"),
        ('{"u": [1, null], "dt": 1}', {}, "finite real numbers"),
    ],
)
def test_a_polar_file_that_could_mean_two_things_is_refused(text, options, message, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        ig.load_pulse(tmp_path / "a", **options)


def test_a_phase_that_looks_like_degrees_gets_a_warning(tmp_path):
    (tmp_path / "a").write_text("dt,amplitude,phase\n1,1,0\n1,1,90")
    with pytest.warns(UserWarning, match="taken as radians"):
        assert_close(ig.load_pulse(tmp_path / "a").u[1], [np.cos(90), np.sin(90)], 1e-15)


@pytest.mark.parametrize(
    ("end", "rows"), [(20, 5), (5, 500), (2 * np.pi, 101), (7.3, 64), (4, 5), (1e-7, 33)]
)
def test_samples_on_both_ends_never_gain_a_segment_in_silence(end, rows, tmp_path):
    np.savetxt(path := tmp_path / "a", np.c_[np.linspace(0, end, rows), np.arange(rows) + 1], header="time u")
    with pytest.warns(UserWarning, match="samples on both ends, give `duration` as") as caught:
        ig.load_pulse(path)
    advised = float(re.search(r"` as (\S+)\. ", str(caught[0].message))[1])
    with pytest.warns(UserWarning, match="not played"):
        pulse = ig.load_pulse(path, duration=advised)
    assert_close(pulse.dt / end, np.full(rows - 1, 1 / (rows - 1)), 1e-9)


@pytest.mark.parametrize(
    ("name", "duration", "end"), [("t", None, 5), ("t_start", None, 5.5), ("t", 5.5, 5.5)]
)
def test_plain_starts_need_no_warning(name, duration, end, tmp_path):
    np.savetxt(tmp_path / "a", np.c_[np.arange(0, end, 0.5), np.arange(0, end, 0.5) ** 2], header=f"{name} u")
    assert_close(ig.load_pulse(tmp_path / "a", duration=duration).duration, end, 1e-14)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# time   p(t) (rotating)   q(t) (rotating)   f(t) (lab)\n0 1 2 3\n5 3 1 2\n10 0 0 0", "t u1 u2 u3"),
        ("#    time [au]     real part     imaginary part\n0 1 2\n5 3 1\n10 0 0", "t u1 u2"),
        ("0.5 0.25\n0.1 0.3\n0.2 0.1", "u1 u2"),
        ("0.25;1,5\n0.75;2,5\n1.25;1,5".replace(".", ","), "t_mid u1"),
        ("Run 7\na,0,1.5\nb,0.5,2.5\nc,1,1.5", "skip t u1"),
        ("0,0,3\n1,0.5,2\n2,1,4", "skip t u1"),
        ("length,magnitude,angle,shift\n1,2,3,4\n2,1,0,4", "dt amplitude phase u3"),
        ("t_end,I,Q,n1\n1,2,3,4\n2,1,0,4", "t_end u1 u2 n1"),
        ("\n".join(["3 " * 14] * 20), " ".join(f"u{k}" for k in range(1, 15))),
    ],
)
def test_the_advice_fits_the_file_and_works(text, names, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match="columns=") as caught:
        ig.load_pulse(tmp_path / "a")
    advised = ast.literal_eval(re.search(r"columns=(\[.*?\])", str(caught.value))[1])
    assert advised == names.split()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pulse = ig.load_pulse(
            tmp_path / "a", columns=advised, duration=1.0 if "`duration`" in str(caught.value) else None
        )
    assert pulse.u.shape[1] == sum(name[0] in "uap" for name in advised)


def export(*arguments):
    return CliRunner().invoke(main, ["export", *map(str, arguments)], catch_exceptions=False)


def stored(path, control):
    pulse, value = control(), np.float64(0.1)
    ig.save(path, ig.Result(control, pulse, value, 0, ig.Status.max_steps, value[None], {"objective": value}))
    return path


def test_the_command_exports_a_results_waveform(tmp_path):
    knobs = ig.PiecewiseConstant(np.c_[DRIVES, DRIVES[::-1]], [0, 1, 0, 0], duration=2.0)
    result = stored(tmp_path / "result.npz", ig.controls.Mapped(knobs, lambda t, u, n: (u**3, n)))
    done = export(
        tmp_path, tmp_path / "a.qasm", "--scale", 2, "--time-unit", "ns", "--drives", "3,4", "--json"
    )
    samples, period = waveforms(tmp_path / "a.qasm")
    assert_close(np.r_[samples[:, 0], period * 1e9], [-0.5j, -1, 1j, 0.25, 0.5], 1e-15)
    assert json.loads(done.stdout)["duration"] == 2e-9
    assert (
        "seconds" in export(result, "--out", tmp_path / "b", "--format", "bruker", "--drives", "u1,u2").stderr
    )
    assert POINTS in (tmp_path / "b").read_text()
    assert export(result, tmp_path / "c.csv").exit_code == 0
    assert_close(ig.load_pulse(tmp_path / "c.csv").u[:, :2], DRIVES, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("result.npz a.qasm", "Choose the drives alone with --drives"),
        ("result.npz a.qasm --drives 1,2", "past the full scale of 1. .* --scale"),
        ("result.npz a.qasm --drives 3", "from 1 to 2"),
        ("result.npz a.txt", "Give --format"),
        ("result.npz", "name one file"),
        ("result.npz result.npz --format csv", "already exists"),
        ("result.npz a.csv --lane 0", "not a sweep"),
        ("result.npz a.csv --time-unit ns", "CSV keeps"),
        ("result.npz a.qasm --scale nan", "positive number"),
        ("missing.npz a.qasm", "is not a file"),
    ],
)
def test_the_command_names_a_fault(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(tmp_path / "result.npz", ig.PiecewiseConstant(DRIVES, [0, 1, 0, 0], duration=2.0))
    done = export(*arguments.split())
    assert (done.exit_code, bool(re.search(message, done.stderr))) == (2, True), done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["result.npz"]

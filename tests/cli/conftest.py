import pytest
from click.testing import CliRunner

from ingrape._cli import main


@pytest.fixture
def ingrape(tmp_path, monkeypatch):
    """Runs a command in an empty folder, checks its exit code, and returns its output."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.fixture
def problem(root, tmp_path):
    """Writes `examples/qubit.toml` with ten segments, after replacing some of its text."""

    def write(*replacements, more="", name="problem.toml"):
        text = (root / "examples/qubit.toml").read_text().replace("segments = 100", "segments = 10")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + more)
        return tmp_path / name

    return write

import pytest

from ingrape._support.archive import replacing


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / "file"
    path.write_text("earlier")

    def write(interrupt):
        with replacing(path) as file:
            file.write(b"later")
            assert path.read_text() == "earlier"
            if interrupt:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(interrupt=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
    write(interrupt=False)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["later"]

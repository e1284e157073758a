"""A user's file is replaced whole or not at all, and only a dead process's temporary files are cleared."""

import subprocess
import sys
import tempfile

import pytest

from app.errors import InputError
from app.files import read_file, replacing, write_file
from app.scratch import clear_leftovers, scratch_folder


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "model.lurk"
    write_file(path, b"old")

    def fill_the_disk():
        with replacing(path) as partial:
            partial.write_bytes(b"half")
            raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match=r"model\.lurk: No space left"):
        fill_the_disk()
    assert read_file(path) == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("use", [read_file, lambda path: write_file(path, b"")])
def test_a_missing_folder_is_named(tmp_path, use):
    with pytest.raises(InputError, match=r"absent/table\.csv: No such file"):
        use(tmp_path / "absent" / "table.csv")


def test_leftovers_are_those_of_processes_that_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        (tmp_path / f"lurk-layer-{ended.pid}-a").mkdir()
    kept = {scratch_folder("layer"), tmp_path / "lurk-layer-notes-a"}
    (tmp_path / "lurk-layer-notes-a").mkdir()
    clear_leftovers("layer")
    assert set(tmp_path.iterdir()) == kept

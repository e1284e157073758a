"""The cache of compiled kernels, through processes that share a folder."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys
import numpy as np
from engine.compute.compiled import kernel

@kernel
def double(values):
    for i in range(len(values)):
        values[i] *= 2

values = np.arange(4, dtype=sys.argv[1])
double(values)
assert values.tolist() == [0, 2, 4, 6]
print("loaded" if double.stats.cache_hits else "compiled")
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def start(kind="float64", **variables):
        environment = os.environ | {"LURK_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, tmp_path / "program.py", kind]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    return start


def outcome(process):
    return process.communicate()[0].strip()


def test_a_damaged_entry_is_built_again(start, tmp_path):
    assert outcome(start()) == "compiled"
    (entry,) = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    whole = entry.read_bytes()
    for damaged in (b"", whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]):
        entry.write_bytes(damaged)
        assert outcome(start()) == "compiled"
    assert outcome(start()) == "loaded"


def test_processes_and_processors_that_share_it_keep_their_own_entries(start):
    kinds = [("float64", {}), ("int64", {}), ("float64", {"NUMBA_CPU_NAME": "generic"})]
    for expected in ("compiled", "loaded"):
        together = [start(kind, **variables) for kind, variables in kinds]
        assert [outcome(process) for process in together] == [expected] * 3

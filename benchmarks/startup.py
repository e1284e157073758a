"""What starting costs: the command line, compiling on first use, and a fresh clone's first prediction.

python -m benchmarks.startup [commands] [clone]

`clone` installs the last commit into a temporary folder, so it needs git, make and a package index.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from app.models.demo import DEMO_QUERY
from benchmarks import service_data as simulated
from benchmarks.measuring import print_table, timed
from benchmarks.service_rig import Deployment, until

_LURK = str(Path(sys.executable).with_name("lurk"))


def _run(*command: str | Path, folder: Path) -> float:
    return timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))[1]


def commands(folder: Path) -> None:
    turns = [
        [_run(sys.executable, "-c", "pass", folder=folder), _run(_LURK, "--help", folder=folder)]
        for _ in range(31)
    ]
    bare, with_help = np.median(turns, axis=0)
    print(
        f"lurk --help: {1000 * with_help:.0f} ms, {with_help / bare:.1f} times Python's {1000 * bare:.0f} ms"
    )
    simulated.readings(30, 100).write_csv(folder / "readings.csv")
    simulated.points(2000, n_days=100).write_csv(folder / "points.csv")
    rows = []
    for preset in ("auto", "lurk"):
        os.environ["LURK_CACHE_DIR"] = str(folder / preset)
        for words in (
            f"fit readings.csv --preset {preset} --out model.lurk",
            "predict model.lurk points.csv --out predictions.csv",
            "show model.lurk",
        ):
            first, *later = (_run(_LURK, *words.split(), folder=folder) for _ in range(4))
            rows.append(
                [f"`lurk {words.split()[0]}`, `{preset}`", f"{first:.1f} s", f"{np.median(later):.1f} s"]
            )
    print_table(["Command", "First use", "Later"], rows)


def _to_first_prediction(folder: Path, lurk: Path) -> float:
    start = time.perf_counter()
    with Deployment(folder, "--demo", command=[str(lurk)]) as demo:
        until(lambda: "The demo is" in demo.api.log.read_text(), "the demo")
        assert demo.client.series("demo", **DEMO_QUERY)["predictions"][0]["mean"] > 0
        return time.perf_counter() - start


def clone(folder: Path) -> None:
    checkout = folder / "clone"
    install = _run("git", "clone", Path(__file__).parent.parent, checkout, folder=folder)
    install += _run("make", "install", f"PYTHON={sys.executable}", folder=checkout)
    os.environ["LURK_CACHE_DIR"] = str(folder / "kernels")
    first, later = (
        _to_first_prediction(folder / name, checkout / ".venv/bin/lurk") for name in ("one", "two")
    )
    rows = [
        ["Cloning and installing", install],
        ["Compiling", first - later],
        ["Starting, reading the layers, fitting and predicting", later],
        ["All", install + first],
    ]
    print_table(["Step", "Seconds"], [[str(step), f"{seconds:.0f}"] for step, seconds in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="*", default=["commands", "clone"])
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for what in parser.parse_args().what:
        with tempfile.TemporaryDirectory() as folder:
            {"commands": commands, "clone": clone}[what](Path(folder))


if __name__ == "__main__":
    main()

"""Records what this version promises. Run it for a release.

    python -m tests.compatibility.regenerate

It adds new names to the snapshots, and stores a database and model files, made from simulated data, in a
folder for this version. It drops no name and replaces no folder unless told to, which is for unreleased ones.
"""

import argparse
import json
import shutil
from importlib.metadata import version

from tests.compatibility import surface
from tests.compatibility.storing import STORED, write_stored


def write_snapshots(allow_removals: bool) -> None:
    surface.SNAPSHOTS.mkdir(exist_ok=True)
    for part, describe in surface.CURRENT.items():
        current, path = describe(), surface.SNAPSHOTS / f"{part}.json"
        if path.exists() and not allow_removals and (gone := surface.removed(part, current)):
            raise SystemExit("Users rely on these names:\n" + "\n".join(gone))
        path.write_text(json.dumps(current, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--replace", action="store_true", help="drop removed names, and redo this version's folder"
    )
    replace = parser.parse_args().replace
    write_snapshots(replace)
    folder = STORED / version("lurk-air")
    if replace:
        shutil.rmtree(folder, ignore_errors=True)
    if not folder.exists():
        write_stored(folder)


if __name__ == "__main__":
    main()

"""Temporary folders, named for their process so that those of a killed one can be found."""

import os
import shutil
import tempfile
from pathlib import Path

import psutil


def scratch_folder(kind: str) -> Path:
    return Path(tempfile.mkdtemp(prefix=f"lurk-{kind}-{os.getpid()}-"))


def clear_leftovers(kind: str) -> None:
    """Remove the folders of processes that no longer run."""
    for folder in Path(tempfile.gettempdir()).glob(f"lurk-{kind}-*-*"):
        pid = folder.name.split("-")[2]
        if pid.isdecimal() and not psutil.pid_exists(int(pid)):
            shutil.rmtree(folder, ignore_errors=True)

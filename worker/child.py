"""The parent's end of a runner process."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import psutil

from app.scratch import scratch_folder
from app.settings import Settings
from app.store.tasks import Claim

_PACKAGES = Path(__file__).resolve().parent.parent


def _environment() -> dict[str, str]:
    variables = dict(os.environ)
    if threads := variables.get("LURK_THREADS"):
        variables.setdefault("POLARS_MAX_THREADS", threads)
    if _PACKAGES.name != "site-packages":
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_PACKAGES), variables.get("PYTHONPATH")]))
    return variables


class Child:
    """A runner, and the last that it said of its task."""

    def __init__(self, settings: Settings) -> None:
        self.fraction = 0.0
        self.stage: str | None = None
        self.ending: str | None = None
        self.ended = threading.Event()
        """Set when the task has ended or the process has."""
        self._gone = False
        self._folder = str(scratch_folder("runner"))
        # -P keeps an app.py in the working directory from shadowing ours.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "worker.runner"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=_environment(),
        )
        self._send(settings=settings.model_dump(mode="json"), folder=self._folder)
        threading.Thread(target=self._listen, daemon=True).start()

    def _send(self, **message: Any) -> None:
        with suppress(OSError, ValueError):
            print(json.dumps(message), file=self._process.stdin, flush=True)

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines, suppress(ValueError):
            for message in map(json.loads, lines):
                if "ending" in message:
                    self.ending = message["ending"]
                    self.ended.set()
                else:
                    self.fraction, self.stage = message["fraction"], message["stage"]
        self._gone = True
        self.ended.set()

    def begin(self, claim: Claim) -> None:
        self.fraction, self.stage, self.ending = 0.0, None, None
        self.ended.clear()
        self._send(claim=asdict(claim))
        if self._gone:
            self.ended.set()

    def ask_to_stop(self, claim: Claim) -> None:
        self._send(stop=claim.lease)

    @property
    def alive(self) -> bool:
        return not self._gone and self._process.poll() is None

    @property
    def frozen(self) -> bool:
        try:
            return psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED
        except psutil.Error:
            return False

    @property
    def was_terminated(self) -> bool:
        return self._process.returncode == -signal.SIGTERM

    @property
    def cause_of_death(self) -> str:
        code = self._process.returncode
        return f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()
        shutil.rmtree(self._folder, ignore_errors=True)

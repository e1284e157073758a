"""Saves the chains now and then, and finds them again for another attempt at the same fit."""

import hashlib
import io
import time
import zipfile

import numpy as np

from app.models.presets.contract import Problem
from engine.estimate.mcmc.chains import Run

SAVE_EVERY_SECONDS = 10.0
_SAVING_SHARE = 0.02
_KEY = "fingerprint"


class Keeper:
    """A state of other readings or settings, such as another fold's, is ignored."""

    def __init__(self, problem: Problem) -> None:
        self.checkpoint = problem.checkpoint
        digest = hashlib.sha256(problem.spec.model_dump_json().encode())
        for array in (
            problem.data.points,
            problem.data.value,
            problem.data.design,
            problem.data.replicates.deviations,
        ):
            digest.update(np.ascontiguousarray(array).data)
        self.fingerprint = np.frombuffer(digest.digest(), np.uint8)
        self.due = time.monotonic() + SAVE_EVERY_SECONDS

    def load(self) -> dict[str, np.ndarray] | None:
        content = self.checkpoint.load() if self.checkpoint else None
        if not content:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, ValueError, EOFError, OSError):
            return None
        return arrays if np.array_equal(arrays.pop(_KEY, ()), self.fingerprint) else None

    def after_round(self, run: Run) -> None:
        if self.checkpoint is None or (began := time.monotonic()) < self.due:
            return
        out = io.BytesIO()
        np.savez(out, allow_pickle=False, **run.snapshot(), **{_KEY: self.fingerprint})
        self.checkpoint.save(out.getvalue())
        ended = time.monotonic()
        self.due = ended + (SAVE_EVERY_SECONDS and max(SAVE_EVERY_SECONDS, (ended - began) / _SAVING_SHARE))

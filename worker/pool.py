"""A worker: a lane for any task, and a second one that keeps short jobs from waiting behind a long one."""

import secrets
import socket
from collections.abc import Callable
from contextlib import suppress

from app.errors import LurkError
from app.periodic import Periodic
from app.scratch import clear_leftovers
from app.settings import Settings
from app.store import workers
from app.store.database import Database
from worker.lane import Lane

_HEARTBEAT_SECONDS = 3.0
_WATCH_SECONDS = 0.5


class Worker:
    """Calls `on_change` after each task, which may have made others ready."""

    def __init__(
        self, settings: Settings, database: Database, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self._database = database
        self._record = workers.WorkerRecord(secrets.token_hex(6), socket.gethostname(), settings.memory_limit)
        self._main = Lane(settings, database, on_change)
        self._short = Lane(settings, database, on_change, beside=self._main)
        alive_seconds = max(settings.lease_seconds, 2 * _HEARTBEAT_SECONDS)
        self._heartbeat = Periodic(
            "heartbeat",
            lambda: workers.report_alive(database, self._record, alive_seconds),
            _HEARTBEAT_SECONDS,
        )
        self._watch = Periodic("watch", self._look_over_lanes, _WATCH_SECONDS)

    def start(self) -> None:
        clear_leftovers("runner")
        for thread in (self._heartbeat, self._main, self._short, self._watch):
            thread.start()

    def wake(self) -> None:
        """Look for work now."""
        self._main.wake()
        self._short.wake()

    def _look_over_lanes(self) -> None:
        if self._main.lost_its_child:
            self._main.wake()
        if self._main.held_up:
            self._short.wake()

    def stop(self) -> None:
        """Hand back all running tasks."""
        for lane in (self._main, self._short):
            lane.ask_to_stop()
        for thread in (self._watch, self._main, self._short, self._heartbeat):
            thread.stop()
        with suppress(LurkError):
            workers.sign_off(self._database, self._record.id)

"""Real servers and workers for tests and benchmarks, each a child of this process, on loopback."""

import json
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import httpx
import psutil
import psycopg
import redis

from app.settings import Settings
from app.store.database import Database
from app.store.migrate import open_database
from lurk.client import Client

Result = TypeVar("Result")

LURK = (sys.executable, "-P", "-c", "from lurk.cli import main; main()")
_NOT_INHERITED = re.compile("LURK_(?!CACHE_DIR).*|PYTHONDONTWRITEBYTECODE")
"""A developer's own settings, and one that would slow each of the many starts."""
PATIENCE_SECONDS = 300
"""Long enough to compile the kernels on a busy machine. No wait lasts longer than it has to."""


def inherited() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not _NOT_INHERITED.fullmatch(name)}


def until(check: Callable[[], Result | None], what: str, seconds: float = PATIENCE_SECONDS) -> Result:
    """The first true value of `check`."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}.")
        time.sleep(0.05)
    return value


def free_port() -> int:
    """Below the ports that outgoing connections take, so that it is still free when its server restarts."""
    while True:
        port = 20_000 + secrets.randbelow(12_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def is_running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Process:
    """A command that can be stopped, frozen and started again. Its output goes to `log`."""

    def __init__(
        self, command: Sequence[str], log: Path, ready: Callable[[], object], **options: Any
    ) -> None:
        self.log = log
        self._command = command
        self._ready = ready
        self._options = options
        self._popen: psutil.Popen | None = None
        self._log_start = 0

    def start(self, *, wait: bool = True) -> Self:
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self._popen = psutil.Popen(self._command, stdout=log, stderr=log, **self._options)
        if wait:
            until(lambda: not self.alive or self._ready(), f"{self.log.stem} to start")
            if not self.alive:
                raise RuntimeError(f"{self.log.stem} did not start:\n{self.log.read_text()[-3000:]}")
        return self

    @property
    def alive(self) -> bool:
        return self._popen is not None and self._popen.poll() is None

    @property
    def busy(self) -> bool:
        """Whether it has begun a task, since it was last started, that has not ended."""
        log = self.log.read_bytes()[self._log_start :]
        return log.count(b'"task started"') > log.count(b'"task ended"')

    def kill_children(self) -> None:
        for child in self.family()[1:]:
            with suppress(psutil.NoSuchProcess):
                child.kill()

    def family(self) -> list[psutil.Process]:
        """The process, then its descendants."""
        with suppress(psutil.NoSuchProcess):
            if self._popen is not None and self.alive:
                return [self._popen, *filter(is_running, self._popen.children(recursive=True))]
        return []

    def send(self, number: int, *, whole_family: bool = False) -> None:
        for member in self.family()[: None if whole_family else 1]:
            with suppress(psutil.NoSuchProcess):
                member.send_signal(number)

    def stop(self, number: int = signal.SIGTERM) -> int | None:
        """Signal the process alone, and wait for its exit code."""
        if self._popen is None:
            return None
        self.send(signal.SIGCONT, whole_family=True)
        self.send(number)
        try:
            until(lambda: not self.alive, f"{self.log.stem} to stop", 60)
        finally:
            self.send(signal.SIGKILL, whole_family=True)
        return self._popen.poll()

    def events(self, name: str) -> list[dict[str, Any]]:
        """Lurk's log lines of one event."""
        lines = self.log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{") and f'"event": "{name}"' in line]


def _postgres_folder() -> Path | None:
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)]
    return next((Path(path).resolve().parent for path in found if path), None)


def missing_servers() -> str | None:
    """Why `Servers` cannot start here, if it cannot."""
    programs = {"PostgreSQL's initdb": _postgres_folder(), "redis-server": shutil.which("redis-server")}
    missing = [name for name, path in programs.items() if path is None]
    return f"{' and '.join(missing)} cannot be found" if missing else None


def create_database(server_url: str) -> str:
    """The name of a new, empty database."""
    name = f"lurk_test_{secrets.token_hex(6)}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return name


class Servers:
    """A Postgres and a Redis of this run's own, which it is free to break."""

    def __init__(self, *, durable: bool = False) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="lurk-servers-"))
        programs, data = _postgres_folder() or Path(), str(self._folder / "postgres")
        owner: dict[str, Any] = {"cwd": self._folder}
        if os.geteuid() == 0:  # Postgres refuses to run as root.
            shutil.chown(self._folder, "nobody")
            owner["user"] = "nobody"
        initdb = [
            str(programs / "initdb"),
            data,
            "--no-sync",
            "--auth=trust",
            "--username=lurk",
            "--encoding=UTF8",
        ]
        subprocess.run([*initdb, "--locale=C"], check=True, capture_output=True, **owner)
        postgres_port, redis_port = free_port(), free_port()
        self.postgres_url = f"postgresql://lurk@127.0.0.1:{postgres_port}/postgres"
        self.redis_url = f"redis://127.0.0.1:{redis_port}/0"
        postgres = [
            str(programs / "postgres"),
            "-D",
            data,
            "-h",
            "127.0.0.1",
            "-p",
            str(postgres_port),
            "-k",
            "",
        ]
        postgres += [] if durable else ["-F"]
        self.postgres = Process(postgres, self._folder / "postgres.log", self._postgres_answers, **owner)
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(redis_port), "--save", ""]
        self.redis = Process(command, self._folder / "redis.log", self._redis_answers, cwd=self._folder)

    def __enter__(self) -> Self:
        try:
            self.postgres.start()
            self.redis.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.redis.stop()
        self.postgres.stop(signal.SIGQUIT)
        shutil.rmtree(self._folder)

    def variables(self) -> dict[str, str]:
        """The settings of a cluster with a new database and queue."""
        name = create_database(self.postgres_url)
        url = f"{self.postgres_url.rpartition('/')[0]}/{name}"
        return {"database_url": url, "redis_url": self.redis_url, "queue": name}

    def _postgres_answers(self) -> bool:
        with suppress(psycopg.OperationalError), psycopg.connect(self.postgres_url, connect_timeout=2):
            return True
        return False

    def _redis_answers(self) -> bool:
        with suppress(redis.RedisError), redis.Redis.from_url(self.redis_url) as connection:
            return bool(connection.ping())
        return False


class Deployment:
    """`lurk serve` and any workers, with `settings` as their `LURK_*` variables."""

    def __init__(
        self, folder: Path, *flags: str, command: Sequence[str] = LURK, **settings: str | float | Path
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._command = command
        self._given: dict[str, Any] = {"port": free_port(), "data_dir": folder / "data", **settings}
        self.url = f"http://127.0.0.1:{self._given['port']}"
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE_SECONDS)
        self.client = Client(self.url, retry_seconds=PATIENCE_SECONDS)
        self.api = self._process("api", ["serve", *flags], self._answers, {})
        self.workers: list[Process] = []

    def __enter__(self) -> Self:
        try:
            self.api.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.http.close()
        self.client.close()
        for process in (*self.workers, self.api):
            process.send(signal.SIGTERM)
        for process in (*self.workers, self.api):
            process.stop()

    def add_worker(self, **settings: str | float) -> Process:
        def ready() -> object:
            return worker.events("worker ready")

        worker = self._process(f"worker-{len(self.workers)}", ["worker"], ready, settings)
        self.workers.append(worker)
        return worker.start()

    def run(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        """A `lurk` command, with this deployment's settings."""
        options: dict[str, Any] = {
            "env": self._environment({}),
            "cwd": self.folder,
            "timeout": PATIENCE_SECONDS,
        }
        return subprocess.run([*self._command, *arguments], capture_output=True, text=True, **options)

    @property
    def settings(self) -> Settings:
        return Settings(
            **{name: value for name, value in self._given.items() if name in Settings.model_fields}
        )

    def database(self) -> Database:
        return open_database(self.settings)

    def _environment(self, more: Mapping[str, Any]) -> dict[str, str]:
        return inherited() | {
            f"LURK_{name.upper()}": str(value) for name, value in {**self._given, **more}.items()
        }

    def _process(
        self, name: str, arguments: list[str], ready: Callable[[], object], more: Mapping[str, Any]
    ) -> Process:
        log = self.folder / f"{name}.log"
        return Process([*self._command, *arguments], log, ready, env=self._environment(more), cwd=self.folder)

    def _answers(self) -> bool:
        with suppress(httpx.TransportError):
            return self.http.get("/healthz").is_success
        return False

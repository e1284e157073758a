"""`lurk serve`, `lurk worker` and `lurk keys`."""

import json
import sys
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lurk.cli.flags import AsJson
from worker.loading import loading

if TYPE_CHECKING:
    from app.api.service import Service
    from app.store.database import Database

commands = typer.Typer()
key_commands = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)
commands.add_typer(key_commands, name="keys")

DataDir = Annotated[
    Path | None,
    typer.Option(help="Where SQLite keeps everything.", show_default="LURK_DATA_DIR, or lurk-data"),
]


@commands.command()
def serve(
    demo: Annotated[bool, typer.Option("--demo", help="Load and fit a simulated network.")] = False,
    host: Annotated[
        str | None, typer.Option(help="Beyond loopback, it needs a key.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 takes any free port.", show_default="8000")] = None,
    data_dir: DataDir = None,
) -> None:
    """Serve the HTTP API. It runs jobs itself, unless LURK_REDIS_URL names a queue for workers."""
    with loading():
        from app.settings import load_settings
        from worker import serving

    def announce(service: "Service", url: str) -> None:
        print(f"Lurk is serving at {url} (API reference: {url}/docs)", flush=True)
        if demo:
            _show_demo(service, url)

    serving.serve(load_settings(host=host, port=port, data_dir=data_dir), announce)


def _show_demo(service: "Service", url: str) -> None:
    from worker.demo import load_demo, request_to_try

    print("Fitting a simulated network. The first run also compiles the kernels.", flush=True)
    model = load_demo(service)
    if model.status == "succeeded":
        print(f"\nThe demo is ready. Try:\n\n  {request_to_try(service, url)}\n", flush=True)
    elif not service.stopping.is_set():
        print(f"The demo is not available: {model.why_unusable()}", file=sys.stderr, flush=True)


@commands.command()
def worker(
    check: Annotated[
        bool, typer.Option("--check", help="Only exit with 0 if a worker on this host is alive.")
    ] = False,
) -> None:
    """Run jobs for a cluster, as a Celery worker. It needs LURK_DATABASE_URL and LURK_REDIS_URL."""
    with loading():
        from app.settings import load_settings
        from worker import cluster

    if check:
        raise typer.Exit(0 if cluster.is_alive_here(load_settings()) else 1)
    cluster.work(load_settings())


def _database(data_dir: Path | None) -> "Database":
    with loading():
        from app.settings import load_settings
        from app.store.migrate import open_database

    return open_database(load_settings(data_dir=data_dir))


@key_commands.command()
def create(
    name: Annotated[str, typer.Option(help="What the key is for.")] = "",
    workspace: Annotated[
        str, typer.Option(help="Keys see only their own workspace's resources.")
    ] = "default",
    scope: Annotated[
        Literal["read", "write", "admin"], typer.Option(help="Each includes those before it.")
    ] = "write",
    requests_per_minute: Annotated[
        int | None, typer.Option(min=1, max=10**9, show_default="LURK_REQUESTS_PER_MINUTE")
    ] = None,
    max_queued_jobs: Annotated[
        int | None, typer.Option(min=1, max=10**9, show_default="LURK_MAX_QUEUED_JOBS")
    ] = None,
    if_none: Annotated[bool, typer.Option("--if-none", help="Do nothing if a key was ever made.")] = False,
    as_json: AsJson = False,
    data_dir: DataDir = None,
) -> None:
    """Make a key and print it, this once. From the first key on, every request needs one."""
    from app.store import keys

    database = _database(data_dir)
    if if_none and keys.any_made(database):
        print("A key has been made already.", file=sys.stderr)
        return
    key, secret = keys.create(database, name, workspace, scope, requests_per_minute, max_queued_jobs)
    print(
        f"Made {key.id} ({scope}, workspace {workspace}). It cannot be shown again:",
        file=sys.stderr,
        flush=True,
    )
    print(json.dumps(asdict(key) | {"key": secret}) if as_json else secret)


@key_commands.command("list")
def list_keys(as_json: AsJson = False, data_dir: DataDir = None) -> None:
    """List the keys, without their secrets."""
    from app.store import keys

    found = keys.all_keys(_database(data_dir))
    if as_json:
        print(json.dumps([asdict(key) for key in found], indent=2))
        return
    rows = [("ID", "WORKSPACE", "SCOPE", "CREATED", "STATE", "NAME")]
    for key in found:
        day = f"{datetime.fromtimestamp(key.created_at, UTC):%Y-%m-%d}"
        rows.append(
            (key.id, key.workspace, key.scope, day, "revoked" if key.revoked_at else "active", key.name)
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


@key_commands.command()
def revoke(
    key: Annotated[str, typer.Argument(help="A key's id, or the key.")], data_dir: DataDir = None
) -> None:
    """Stop a key from working, at once."""
    from app.store import keys

    print(f"Revoked {keys.revoke(_database(data_dir), key).id}.")

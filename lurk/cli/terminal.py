"""What the commands share: JSON files of options, progress bars and warnings on standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from app.errors import InputError
from app.files import read_file, replacing


def json_object(path: Path | None) -> dict[str, Any]:
    """The object in a JSON file, in any Unicode encoding; empty when there is no file."""
    if path is None:
        return {}
    text = read_file(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold one JSON object, between braces.")
    return content


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """A bar on a terminal; in a log file, one line for each stage."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal:
        seen: set[str] = set()

        def log(fraction: float, stage: str) -> None:
            if stage not in seen:
                seen.add(stage)
                print(f"{fraction:4.0%} {stage}", file=sys.stderr, flush=True)

        yield log
        return
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda fraction, stage: bar.update(task, completed=fraction, description=stage)


@contextmanager
def working() -> Iterator[dict[str, Any]]:
    """The keywords `progress` and `warn` of a call to `lurk.api`. Warnings wait until the bar is gone."""
    said: list[str] = []
    with progress_bar() as progress:
        yield {"progress": progress, "warn": said.extend}
    warn(said)


@contextmanager
def writing(out: Path) -> Iterator[Path]:
    with replacing(out) as partial:
        yield partial
    print(f"Wrote {out}.", file=sys.stderr)

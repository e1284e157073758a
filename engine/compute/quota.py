"""The count of cores that a container's CPU quota amounts to, from Linux's control groups."""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path


@cache
def quota_cores(root: Path = Path("/")) -> int | None:
    """The tightest quota on this process's group or any above it, rounded up. None if there is none."""
    shares = [share for folder in _groups(root) if (share := _share(folder))]
    return math.ceil(min(shares)) if shares else None


def _groups(root: Path) -> Iterator[Path]:
    """Their folders, under both versions. In a container, the top folder is often the group's own."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers == "" or "cpu" in controllers.split(","):
            top, own = root / "sys/fs/cgroup" / ("cpu" if controllers else ""), Path(group.lstrip("/"))
            yield from (top / folder for folder in (own, *own.parents))


def _share(folder: Path) -> float | None:
    """The CPU time that a group may use in each unit of time."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
        except (OSError, ValueError):  # which includes the quota "max"
            continue
        if quota > 0 and period > 0:
            return quota / period
    return None

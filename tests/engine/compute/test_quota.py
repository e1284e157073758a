import pytest

from engine.compute import threads
from engine.compute.quota import quota_cores


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        ("0::/pods/one", {"pods/one/cpu.max": "max 100000", "pods/cpu.max": "50000 100000"}, 1),
        ("0::/a/b", {"a/b/cpu.max": "200000 100000", "a/cpu.max": "800000 100000"}, 2),
        ("3:cpu,cpuacct:/docker/x", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/\n2:cpuset:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("0::/", {"cpu.max": ""}, None),
        (None, {}, None),
    ],
)
def test_a_quota_is_read_from_either_version_of_the_control_groups(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert quota_cores(tmp_path) == cores


def test_the_count_of_threads_follows_it_unless_it_is_set(monkeypatch):
    monkeypatch.delenv("LURK_THREADS", raising=False)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(threads, "quota_cores", lambda: 3)
    assert threads.thread_count() == 3
    monkeypatch.setenv("LURK_THREADS", "5")
    assert threads.thread_count() == 5

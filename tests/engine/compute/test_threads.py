import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from engine.compute.threads import aside, each, in_chunks


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("LURK_THREADS", "2")


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_overlapping_and_nested_callers_each_get_their_own_results_in_order(monkeypatch, threads):
    monkeypatch.setenv("LURK_THREADS", str(threads))

    def caller(k):
        return in_chunks(lambda rows: each(lambda i: k * i, range(rows.start, rows.stop)), 1000, 7)

    with ThreadPoolExecutor(6) as callers:
        for k, chunks in enumerate(callers.map(caller, range(30))):
            assert [one for chunk in chunks for one in chunk] == [k * i for i in range(1000)]


def test_the_caller_is_one_of_the_two_threads():
    both = threading.Barrier(2, timeout=60)

    def work(_):
        both.wait()
        return threading.get_ident()

    used = set(each(work, range(20)))
    assert len(used) == 2
    assert threading.get_ident() in used


def test_the_earliest_items_error_is_raised_and_later_items_are_left():
    begun, second_failed = [], threading.Event()

    def work(item):
        begun.append(item)
        if item == 0:
            second_failed.wait(60)
        second_failed.set()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        each(work, range(50))
    assert sorted(begun) == [0, 1]


def test_a_busy_pool_holds_nobody_up():
    begun, release = threading.Event(), threading.Event()
    blocker = aside(lambda: begun.set() or release.wait(60))
    assert begun.wait(60)
    assert each(abs, [-1, -2, -3]) == [1, 2, 3]
    assert aside(threading.get_ident)() == threading.get_ident()
    release.set()
    assert blocker() is True

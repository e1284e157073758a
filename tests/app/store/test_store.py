"""The rules that keep a job from being lost or doubled, on both databases."""

import io
import random
import time
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sqlalchemy import Table, event, func, select, update

from app.errors import InputError
from app.settings import Settings
from app.store import blobs, jobs, resources, results, schema, tasks
from app.store.database import Database
from app.store.errors import ConflictError, DiskFullError, InUseError, TooManyError, problem
from app.store.keys import create as create_key
from app.store.migrate import open_database
from app.store.resources import Resource
from app.store.tasks import Claim, Outcome

LONG = 1000.0
EXPIRED = -1.0


def submit(database: Database, kind: resources.Kind = "prediction", **job: object) -> Resource:
    return jobs.submit(database, jobs.Sender("team"), jobs.Job(kind, {}, **{"short": False, **job}))


def claim(database: Database, seconds: float = LONG, **options: bool) -> Claim:
    held = tasks.claim(database, seconds, **options)
    assert held is not None
    return held


def now(database: Database, resource: Resource) -> Resource:
    return resources.by_id(database, resource.kind, resource.id)


def count(database: Database, table: Table) -> int:
    with database.read() as connection:
        return connection.execute(select(func.count()).select_from(table)).scalar_one()


def test_workers_that_claim_at_once_get_each_task_once(database: Database) -> None:
    job = submit(database)
    tasks.complete(database, claim(database), Outcome(parts=40), 0)

    def work(_: int) -> list[tuple[str, int]]:
        done = []
        while now(database, job).status != "succeeded":
            if held := tasks.claim(database, LONG):
                assert tasks.complete(database, held, Outcome(tally={"tasks": 1}), 0)
                done.append((held.step, held.number))
        return done

    with ThreadPoolExecutor(4) as pool:
        done = [task for own in pool.map(work, range(4)) for task in own]
    assert sorted(done) == [("finish", 0), *(("part", number) for number in range(40))]
    assert now(database, job).details["tally"] == {"tasks": 41}


def test_a_worker_that_lost_its_lease_changes_nothing(database: Database) -> None:
    job = submit(database)
    frozen = claim(database, EXPIRED)
    tasks.reclaim(database, tasks.overdue(database), max_attempts=3)
    current = claim(database)
    blobs.write_all(database, current.lease, {"answer": b"current"})
    blobs.write_all(database, frozen.lease, {"answer": b"stale"})

    assert not tasks.renew(database, frozen, LONG, 0.5, "late")
    assert not tasks.complete(database, frozen, Outcome(), 1)
    tasks.fail(database, frozen, problem(500, "late"))
    blobs.discard_abandoned(database)
    assert tasks.complete(database, current, Outcome(), 1)
    assert not tasks.complete(database, current, Outcome(), 1)

    assert (now(database, job).status, now(database, job).retries) == ("succeeded", 1)
    assert blobs.read(database, job.id, "answer") == b"current"
    assert count(database, schema.blobs) == 1


def test_a_lost_part_is_retried_alone(database: Database) -> None:
    submit(database)
    tasks.complete(database, claim(database), Outcome(parts=3), 0)
    done, lost, running = claim(database), claim(database, EXPIRED), claim(database)
    tasks.complete(database, done, Outcome(), 0)
    tasks.reclaim(database, tasks.overdue(database), max_attempts=3)
    assert claim(database).number == lost.number
    assert tasks.claim(database, LONG) is None
    assert tasks.renew(database, running, LONG, 0.5, None)


def test_a_lease_that_is_renewed_late_but_in_time_is_kept(database: Database) -> None:
    submit(database)
    held = claim(database, EXPIRED)
    seen = tasks.overdue(database)
    assert tasks.renew(database, held, LONG, 0.5, None)
    tasks.reclaim(database, seen, max_attempts=3)
    assert tasks.complete(database, held, Outcome(), 0)


def test_a_checkpoint_reaches_the_next_attempt_and_goes_with_the_job(database: Database) -> None:
    submit(database, "model")
    first = claim(database)
    assert tasks.load_checkpoint(database, first) is None
    for state in (b"early", b"late"):
        tasks.save_checkpoint(database, first, state)
    tasks.report_crash(database, first, 3, "was killed by signal 9")
    second = claim(database)
    tasks.save_checkpoint(database, first, b"stale")
    assert tasks.load_checkpoint(database, second) == b"late"
    assert tasks.complete(database, second, Outcome(), 0)
    blobs.discard_abandoned(database)
    assert count(database, schema.chunks) == 0


def test_attempts_are_capped_but_handing_back_is_free(database: Database) -> None:
    job = submit(database)
    for _ in range(5):
        tasks.hand_back(database, claim(database))
    tasks.report_crash(database, claim(database), 2, "was killed by signal 9")
    assert now(database, job).status == "queued"
    tasks.report_crash(database, claim(database), 2, "was killed by signal 9")
    failed = now(database, job)
    assert failed.status == "failed"
    assert "each of 2 attempts" in failed.error["detail"]


def test_jobs_take_turns_and_the_short_lane_takes_no_long_task(database: Database) -> None:
    long = submit(database)
    tasks.complete(database, claim(database), Outcome(parts=100), 0)
    assert tasks.claim(database, LONG, short_only=True) is None
    late = submit(database)
    assert {claim(database).resource_id, claim(database).resource_id} == {long.id, late.id}
    short = submit(database, short=True)
    assert claim(database, short_only=True).resource_id == short.id


def test_a_job_waits_for_what_it_uses_and_fails_with_it(database: Database) -> None:
    dataset = submit(database, "dataset")
    model = submit(database, "model", uses=(dataset,))
    prediction = submit(database, uses=(model,))
    reading = claim(database)
    assert tasks.claim(database, LONG) is None
    tasks.complete(database, reading, Outcome(), 0)
    fitting = claim(database)
    assert fitting.resource_id == model.id
    tasks.fail(database, fitting, problem(422, "The response is constant."))
    assert "The response is constant." in now(database, prediction).error["detail"]
    assert now(database, dataset).status == "succeeded"
    with pytest.raises(ConflictError, match="constant"):
        submit(database, uses=(model,))


def test_deleting_names_what_is_in_the_way_and_then_leaves_nothing(database: Database) -> None:
    dataset = submit(database, "dataset", files={"upload": io.BytesIO(b"readings")})
    model = submit(database, "model", uses=(dataset,))
    for _ in range(2):
        tasks.complete(database, claim(database), Outcome(), 0)
    with pytest.raises(InUseError) as refusal:
        jobs.remove(database, dataset.id)
    assert refusal.value.used_by == [model.id]
    jobs.remove(database, model.id)
    jobs.remove(database, dataset.id)
    assert not any(
        count(database, table) for table in (schema.resources, schema.blobs, schema.chunks, schema.uses)
    )


def test_targets_go_when_the_job_ends_and_results_when_they_expire(database: Database) -> None:
    job = submit(database, files={f"{blobs.WORK}homes": io.BytesIO(b"homes")}, keep_hours=1)
    held = claim(database)
    blobs.write_all(database, held.lease, {"result": b"rows"})
    tasks.complete(database, held, Outcome(), 1)
    jobs.remove_expired(database)
    assert blobs.read_under(database, job.id, "") == {"result": b"rows"}
    assert now(database, job).expires_at == pytest.approx(now(database, job).finished_at + 3600, abs=1e-3)
    with database.write() as connection:
        connection.execute(update(schema.resources).values(expires_at=time.time() - 60))
    jobs.remove_expired(database)
    assert count(database, schema.resources) == count(database, schema.chunks) == 0


def test_the_same_request_sent_at_once_makes_one_job(database: Database) -> None:
    def send(fingerprint: str) -> str:
        sender = jobs.Sender("team", idempotency_key="once", fingerprint=fingerprint)
        return jobs.submit(database, sender, jobs.Job("dataset", {}, True, files={"f": io.BytesIO(b"x")})).id

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(send, ["same"] * 6))) == 1
    with pytest.raises(InputError, match="different request"):
        send("other")
    assert count(database, schema.resources) == count(database, schema.blobs) == 1


def test_a_keys_allowance_holds_under_a_burst(database: Database) -> None:
    sender = jobs.Sender("default", create_key(database)[0].id, max_queued_jobs=3)
    with ThreadPoolExecutor(8) as pool:
        sent = [pool.submit(jobs.submit, database, sender, jobs.Job("dataset", {}, True)) for _ in range(8)]
    assert sum(isinstance(each.exception(), TooManyError) for each in sent) == 5
    assert count(database, schema.resources) == 3


@pytest.mark.parametrize("size", [0, blobs.CHUNK_BYTES, 2 * blobs.CHUNK_BYTES + 1])
def test_a_value_of_any_size_comes_back_whole(database: Database, size: int) -> None:
    content = random.Random(size).randbytes(size)
    job = submit(database, files={"file": io.BytesIO(content)})
    assert blobs.read(database, job.id, "file") == content


def test_any_range_of_a_result_is_in_order_however_its_parts_interleave(
    database: Database, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(results, "_PAGE_CELLS", 60)
    whole = pl.DataFrame({"place": range(0, 750, 3), "text": [f"{number:03}" for number in range(250)]})
    shares = list(whole.sample(fraction=1, shuffle=True, seed=0).iter_slices(21))
    job = submit(database)
    tasks.complete(database, claim(database), Outcome(parts=len(shares)), 0)
    for held in reversed([claim(database) for _ in shares]):
        pieces = results.cut("result", held.number, shares[held.number], shares[held.number]["place"])
        blobs.write_all(database, held.lease, pieces.contents)
        tasks.complete(database, held, Outcome(tally=pieces.tally), len(pieces.contents))
    job = now(database, job)
    assert results.count_rows(job) == 250
    for start, stop in [(0, 250), (0, 1), (6, 8), (95, 211), (249, 250), (250, 250)]:
        assert_frame_equal(
            pl.concat(results.read_rows(database, job, "result", start, stop)), whole[start:stop]
        )


def test_deleting_a_large_file_needs_little_free_disk(tmp_path) -> None:
    database = open_database(Settings(data_dir=tmp_path, database_url=None, redis_url=None))
    job = submit(database, files={"file": io.BytesIO(bytes(12 * blobs.CHUNK_BYTES))})
    log_sizes = []
    event.listen(
        database.engine, "checkin", lambda *_: log_sizes.append((tmp_path / "lurk.db-wal").stat().st_size)
    )
    jobs.remove(database, job.id)
    assert max(log_sizes) < 5 * blobs.CHUNK_BYTES
    assert (tmp_path / "lurk.db").stat().st_size < blobs.CHUNK_BYTES


def test_a_full_database_refuses_and_keeps_no_half_of_a_file(tmp_path) -> None:
    database = open_database(Settings(data_dir=tmp_path, database_url=None, redis_url=None))
    database.close()
    event.listen(
        database.engine, "connect", lambda connection, _: connection.execute("PRAGMA max_page_count = 1500")
    )
    with pytest.raises(DiskFullError):
        submit(database, files={"file": io.BytesIO(bytes(3 * blobs.CHUNK_BYTES))})
    assert count(database, schema.resources) == count(database, schema.chunks) == 0
    assert submit(database, files={"file": io.BytesIO(b"small")}).status == "queued"

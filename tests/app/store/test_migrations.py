import io
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import inspect

from app.errors import LurkError
from app.settings import Settings
from app.store import blobs, jobs, keys, resources, tasks
from app.store.database import Database
from app.store.migrate import SCRIPTS, migrate, open_database
from app.store.schema import metadata

NEXT_REVISION = """
import sqlalchemy as sa
from alembic import op

revision = "next"
down_revision = "{head}"


def upgrade():
    with op.batch_alter_table("resources") as table:
        table.add_column(sa.Column("note", sa.String))
        table.alter_column("progress", nullable=True)
    {then}
"""


def with_next_revision(folder: Path, then: str = "") -> Path:
    """The real revisions, and one that SQLite carries out by dropping the table that the others refer to."""
    scripts = shutil.copytree(SCRIPTS, folder / "scripts")
    head = ScriptDirectory(str(SCRIPTS)).get_current_head()
    (scripts / "versions" / "next.py").write_text(NEXT_REVISION.format(head=head, then=then))
    return scripts


def test_the_revisions_build_the_tables_that_the_code_expects(database: Database) -> None:
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_a_revision_that_rebuilds_a_table_keeps_its_children(database: Database, tmp_path: Path) -> None:
    upload = jobs.Job("dataset", {"options": {}}, True, files={"upload": io.BytesIO(b"readings")})
    dataset = jobs.submit(database, jobs.Sender("team"), upload)
    migrate(database, scripts=with_next_revision(tmp_path))
    assert resources.by_id(database, "dataset", dataset.id) == dataset
    assert blobs.read(database, dataset.id, "upload") == b"readings"
    assert tasks.waiting_jobs(database, 10) == [dataset.id]
    jobs.remove(database, dataset.id)
    assert blobs.read_under(database, dataset.id, "") == {}
    with pytest.raises(LurkError, match="newer Lurk"):
        migrate(database)


def test_a_revision_that_fails_changes_nothing(database: Database, tmp_path: Path) -> None:
    with pytest.raises(ZeroDivisionError):
        migrate(database, scripts=with_next_revision(tmp_path, then="1 / 0"))
    assert "note" not in [column["name"] for column in inspect(database.engine).get_columns("resources")]
    migrate(database)


def test_processes_that_start_at_once_migrate_once(settings: Settings) -> None:
    code = (
        "from app.settings import Settings; from app.store import keys, migrate; "
        f"keys.create(migrate.open_database(Settings.model_validate_json({settings.model_dump_json()!r})))"
    )
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:
        list(pool.map(exec, [code] * 3))
    assert len(keys.all_keys(open_database(settings))) == 3

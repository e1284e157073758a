"""Files to typed rows, and tables back to files.

`files/` turns bytes into cells and `cells/` turns cells into values. The modules here give the values their
meaning: `observations`, `targets` and `cohort` are the three readers, and `agencies` declares the layouts.
"""

from app.tables.appending import append_observations
from app.tables.cohort import read_cohort
from app.tables.coordinates import from_lonlat, to_lonlat
from app.tables.files.documents import parse_json
from app.tables.files.frames import from_frame
from app.tables.files.sources import Source, Upload
from app.tables.limits import LimitError, TableLimits
from app.tables.observations import read_observations
from app.tables.options import Layout, ReadOptions, options_for_append
from app.tables.output import encode_table, format_of, json_rows, safe_filename, write_table
from app.tables.report import TableReport
from app.tables.rows import (
    SITE_TOLERANCE_KM,
    Cohort,
    Observations,
    Targets,
    date_to_days,
    days_to_date,
    identity_of,
    in_core_form,
    main_rows,
)
from app.tables.storage import (
    from_segments,
    to_segments,
)
from app.tables.targets import read_targets

__all__ = [
    "SITE_TOLERANCE_KM",
    "Cohort",
    "Layout",
    "LimitError",
    "Observations",
    "ReadOptions",
    "Source",
    "TableLimits",
    "TableReport",
    "Targets",
    "Upload",
    "append_observations",
    "date_to_days",
    "days_to_date",
    "encode_table",
    "format_of",
    "from_frame",
    "from_lonlat",
    "from_segments",
    "identity_of",
    "in_core_form",
    "json_rows",
    "main_rows",
    "options_for_append",
    "parse_json",
    "read_cohort",
    "read_observations",
    "read_targets",
    "safe_filename",
    "to_lonlat",
    "to_segments",
    "write_table",
]

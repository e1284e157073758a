"""A source's calibration, term by term, for the report and the command line."""

from app.models.summary import Estimated, SourceSummary


def calibration_terms(source: SourceSummary) -> list[tuple[str, Estimated]]:
    """Each term that was estimated, with its name."""
    terms = [
        ("gain", source.gain),
        ("offset", source.offset),
        *((f"per unit of {name}", slope) for name, slope in source.calibration.items()),
        ("ratio to the reference", source.ratio),
    ]
    return [(name, estimate) for name, estimate in terms if estimate is not None]

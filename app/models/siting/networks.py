"""Network design for a fitted model: the error to expect over an area, and where the next sites should go."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from app.errors import InputError
from app.models.engine_work import engine_work
from app.models.model import FittedModel
from app.models.siting.devices import Devices
from app.models.siting.locations import Locator, Places, Routes
from app.models.siting.options import DesignOptions, DesignReport, Network, NextSite
from app.tables import LimitError, ReadOptions, Source, TableLimits
from engine.neighbors.lagged import MINUTE
from engine.predict.siting import Siting
from engine.types import Floats

_AREA, _MOST_AREA, _CANDIDATES = 1000, 2000, 200
_MOST_READINGS, _MOST_CANDIDATE_READINGS, _MOST_OPERATIONS = 5000, 8000, 5e11


def design_network(
    model: FittedModel,
    options: DesignOptions,
    tables: Mapping[str, Source],
    reading: ReadOptions | None = None,
    limits: TableLimits | None = None,
) -> DesignReport:
    """The error that each network asked for would leave, and the best next sites.

    `tables` may have `area`, `sites`, `routes` and `candidates`.
    """
    if options.fleets and "routes" not in tables:
        raise InputError("'fleets' are drawn from 'routes'. Give that table; the model's readings will do.")
    if "candidates" in tables and not options.next_sites:
        raise InputError("'candidates' are for 'next_sites'. Say how many to choose.")
    posterior = model.posterior
    locator = Locator(model, reading, limits)
    if not posterior.model.has_field:
        raise InputError(
            "The model is a trend alone, so no reading informs another place. Fit one with a field."
        )
    with engine_work():
        places = {name: locator.read(source, name) for name, source in tables.items()}
        if len(places.get("area", ())) > _MOST_AREA:
            places["area"] = _sample(places["area"], _MOST_AREA, np.random.default_rng(options.seed))
            locator.warnings.append(f"The area is represented by {_MOST_AREA:,} of its places, at random.")
        area = places.get("area") or locator.area(_AREA)
        existing = locator.existing() if options.existing else area.take(np.arange(0))
        times, step, mapped = _period(model, options, len(existing))
        design = Siting(
            prior=posterior.between,
            nugget=posterior.model.observation.usual(posterior.data),
            targets=area.at(np.array([mapped]))[:, 0],
        )
        devices = Devices.of(posterior, times, mapped, known=len(model.times)) if options.existing else None
        if devices:
            locator.warnings.append(_on_devices(devices))
        networks, next_sites = _judge(
            model,
            options,
            design,
            places=places | {"area": area},
            existing=existing,
            devices=devices,
            times=times,
            step=step,
        )
    return DesignReport(
        transform=model.transform.name,
        target=options.target,
        n_places=len(area),
        steps=len(times),
        step_minutes=round(step / MINUTE, 6) if len(times) > 1 else None,
        ahead_minutes=options.ahead_minutes,
        networks=networks,
        next_sites=next_sites,
        warnings=list(dict.fromkeys(locator.warnings)),
    )


def _on_devices(devices: Devices) -> str:
    words = (
        f"The existing network includes {devices.count:,} devices of other sources, with their own errors. "
        "New sites are taken to be reference monitors."
    )
    if devices.is_thinned:
        words += f" Only {len(devices.points):,} of the devices' readings count, so errors are a little high."
    return words


def _period(model: FittedModel, options: DesignOptions, n_existing: int) -> tuple[Floats, float, float]:
    """The times of the readings, which end with the model's own; their step; and the time of the map."""
    known = model.times
    if len(known) == 1:
        if options.steps or options.step_minutes or options.ahead_minutes is not None:
            raise InputError("The model knows only one time. Leave out the steps and 'ahead_minutes'.")
        return known, 1.0, float(known[0])
    usual = max(round(float(np.median(np.diff(known))) / MINUTE, 3), 2.0)
    step = (options.step_minutes or usual) * MINUTE
    room = max(_MOST_READINGS // 2 // max(n_existing, 1), 1)
    times = known[-1] - step * np.arange(options.steps or min(7 if model.layout.daily else 30, room))[::-1]
    ahead = options.ahead_minutes
    return times, step, float(times[len(times) // 2] if ahead is None else times[-1] + ahead * MINUTE)


def _sample(places: Places, count: int, random: np.random.Generator) -> Places:
    """So many of the places at random: the same ones whatever the order of the rows."""
    if count > len(places):
        raise InputError(f"{count} sites cannot be drawn from an area of {len(places)} places. Give it more.")
    return places.take(random.choice(np.lexsort(places.space.T), count, replace=False))


def _check_size(sizes: list[int], *, targets: int, candidate_readings: int, of_devices: int) -> None:
    """Refuse a design that is too large, before any work. `sizes` is each network's count of readings."""
    operations = sum(
        n**3 / 3 + n**2 * targets + 2 * n * of_devices * (of_devices + n + targets) for n in sizes
    )
    if max(sizes) > _MOST_READINGS or candidate_readings > _MOST_CANDIDATE_READINGS:
        raise LimitError(
            f"A network may take {_MOST_READINGS:,} readings, and candidates {_MOST_CANDIDATE_READINGS:,}. "
            f"These take {max(sizes):,} and {candidate_readings:,}. Lower 'steps', or give fewer sites."
        )
    if operations > _MOST_OPERATIONS:
        raise LimitError("These networks are too many for one design. Lower 'repeats' or 'steps'.")


def _judge(
    model: FittedModel,
    options: DesignOptions,
    design: Siting,
    *,
    places: Mapping[str, Places],
    existing: Places,
    devices: Devices | None,
    times: Floats,
    step: float,
) -> tuple[list[Network], list[NextSite]]:
    """The error of each network, and the next sites with the error after each."""

    def standing(sites: Places) -> Floats:
        """(readings, d): the points of fixed monitors at these sites."""
        return sites.at(times).reshape(-1, design.targets.shape[1])

    routes = Routes(places["routes"], model, times, step) if "routes" in places else None
    sites = places.get("sites") or existing.take(np.arange(0))
    candidates = places.get("candidates") or places["area"].spread(
        min(_CANDIDATES, _MOST_CANDIDATE_READINGS // len(times))
    )
    driven = routes if routes and not options.fleets else None
    given = len(sites) + (driven.vehicles if driven else 0)
    sizes = [(len(existing) + given + more) * len(times) for more in (*options.fixed, *options.fleets)]
    sizes = [*sizes * options.repeats, (len(existing) + given + options.next_sites) * len(times)]
    candidate_readings = len(candidates) * len(times) if options.next_sites else 0
    _check_size(
        sizes,
        targets=len(design.targets),
        candidate_readings=candidate_readings,
        of_devices=len(devices.points) if devices else 0,
    )
    noise = design.nugget if options.target == "measurement" or model.posterior.model.noise_is_real else 0.0
    networks = [Network(network="none", count=0, mspe=design.variance + noise)]
    readings = standing(existing)
    if devices:
        design = devices.informing(design)
    if standing_now := len(existing) + (devices.count if devices else 0):
        networks.append(Network(network="existing", count=standing_now, mspe=design.error(readings) + noise))
    if given:
        readings = np.vstack([readings, standing(sites)])
        if driven:
            readings = np.vstack([readings, driven.as_given])
        networks.append(Network(network="given", count=given, mspe=design.error(readings) + noise))

    def sampled(
        name: Literal["fixed", "fleet"], count: int, draw: Callable[[int, np.random.Generator], Floats]
    ) -> Network:
        random = np.random.default_rng([options.seed, count])
        errors = [
            design.error(np.vstack([readings, draw(count, random)])) + noise for _ in range(options.repeats)
        ]
        lower, upper = np.quantile(errors, [0.025, 0.975])
        return Network(network=name, count=count, mspe=float(np.mean(errors)), lower=lower, upper=upper)

    for count in options.fixed:
        networks.append(
            sampled("fixed", count, lambda n, random: standing(_sample(places["area"], n, random)))
        )
    if routes:
        networks += [sampled("fleet", count, routes.drawn) for count in options.fleets]
    if options.next_sites > len(candidates):
        raise InputError(f"There are only {len(candidates)} candidates. Lower 'next_sites', or give more.")
    chosen = []
    if options.next_sites:
        chosen = design.next_sites(readings, candidates.at(times), options.next_sites)
    unit = 1.0 if model.layout.geographic else model.layout.km_per_unit
    core = candidates.core
    return networks, [
        NextSite(
            x=core["x"][site] / unit, y=core["y"][site] / unit, row=core["row"][site], mspe=error + noise
        )
        for site, error in chosen
    ]

"""The finished rounds of a run, on disk.

A round is an estimate that stands alone, so no walker and no plan is kept. A resumed run plans again, from the same
key, and takes each round from here in place of running it.
"""

import os
from typing import Any

import jax
import numpy as np

from fmcjax._montecarlo.driver.checkpoint import require_same, stored_attractors, to_store
from fmcjax._montecarlo.passage.ascent import Flux, Round
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.course import Destination
from fmcjax._results.archive import PathLike, check_writable, read_archive, write_archive


class Ledger:
    def __init__(self, path: PathLike | None) -> None:
        """With no `path`, nothing is written."""
        self._path, self._stored = path, dict[str, Any]()
        if path is not None:
            check_writable(path)
            self._stored = read_archive(path, "checkpoint") if os.path.exists(os.path.expanduser(path)) else {}

    @property
    def replicas(self) -> int | None:
        """The stored run's, which may have followed from the devices that it had."""
        return self._stored.get("identity", {}).get("replicas")

    @property
    def first_tolerance(self) -> float | None:
        """That with which the run began, and chose its steps."""
        return self._stored["tolerance"]

    def claim(self, identity: dict[str, Any], tolerance: float | None) -> None:
        """Refuse a file that belongs to another run."""
        for name, value in identity.items() if self._stored and self._path else ():
            require_same(self._path or "", name, {"function": "simulate", **self._stored["identity"]}.get(name), value)
        self._stored = {"identity": identity, "tolerance": tolerance, "rounds": {}} | self._stored

    def round(self, name: str, number: int, climber: Climber) -> Round | None:
        stored = self._stored["rounds"].get(name, [])
        if stored and len(climber.moments) and "moments" not in stored[0]:
            stored.clear()  # A curve whose times were not stored has to be run again.
        if number >= len(stored):
            return None
        fields, fluxes = stored[number], {}
        for each in fields["fluxes"]:
            found = [climber.course.landmarks.number(attractor) for attractor in stored_attractors(each["attractor"])]
            flux = Flux(each["log"], each["slopes"]).at_moments(fields.get("moments", np.zeros(0)), climber.moments)
            fluxes[Destination(each["kind"], [*found, each["number"]][0])] = flux
        return Round(fields["weight"], fields["steps"], fluxes, fields["trouble"])

    def add(self, name: str, done: Round, climber: Climber) -> None:
        if self._path is None:
            return
        fluxes, attractors = [], climber.course.landmarks.attractors
        for destination, flux in done.fluxes.items():
            attractor = [attractors[destination.number]] if destination.kind == "attractor" else []
            fluxes.append({**destination._asdict(), **flux._asdict(), "attractor": to_store(attractor)})
        self._stored["rounds"].setdefault(name, []).append(
            done._asdict() | {"fluxes": fluxes, "moments": climber.moments}
        )
        if jax.process_index() == 0:
            write_archive(self._path, "checkpoint", self._stored)

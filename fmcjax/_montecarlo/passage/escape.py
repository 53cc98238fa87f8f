"""The rate of leaving one basin for good, by destination."""

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.driver.escape import subharmonic_remark
from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.course import Course, Destination
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.findings import NoEscapeError
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.passage.quest import Basin, Estimates, Logs, Quest
from fmcjax._montecarlo.planning.destinations import is_shallow

_NOTABLE, _LOST = 0.04, 0.01  # Shares of the escapes.
_DEEPER = 5.0


class Escape(Quest):
    def __init__(self, expedition: Expedition, course: Course, advice: Advice) -> None:
        super().__init__(expedition)
        self.course, well = course, course.well
        try:
            ascent = expedition.planned(course, "escape", advice)
        except NoEscapeError as effort:
            raise ValueError(
                f"No way out of the basin of {well.attractor} was found, {effort}: every walker came back. To ask how "
                "often they reach some states, give to."
                + "".join(f" {remark}" for remark in subharmonic_remark(well.system, well.attractor))
            ) from None
        self._basin = Basin(course, ascent.name, [ascent])

    @property
    def ascents(self) -> list[Ascent]:
        return self._basin.ascents

    def grow(self) -> bool:
        """A destination that many scouts reached, and hardly any walker, may be one that the guide lost."""
        estimates, first = self.estimates(), self.ascents[0]
        least = estimates["log_rate"][-1] + np.log(_LOST)
        lost = [
            key
            for key, share in first.scouted.items()
            if share > _NOTABLE and estimates.get(str(key), [-np.inf])[-1] < least
        ]
        sought = [key for key in lost if len(self.ascents) == 1 or key not in self._basin.logs(self.logs())]
        return bool(sought) and self._basin.widen(self.expedition, _DEEPER)

    def destinations(self) -> list[Destination]:
        """Those that at least two replicas saw. A root on which an attractor lies counts as that attractor."""
        rates = self._by_destination(self._basin.logs(self.logs()))
        return sorted(key for key, rows in rates.items() if np.isfinite(rows).all())

    def estimate(self, logs: dict[Ascent, Logs]) -> Estimates:
        rates, nothing = (
            self._by_destination(self._basin.logs(logs)),
            np.full(self.expedition.settings.replicas + 1, -np.inf),
        )
        return {"log_rate": logsumexp([nothing, *rates.values()], axis=0)} | {
            str(key): rows for key, rows in rates.items()
        }

    def main(self, estimates: Estimates) -> np.ndarray:
        return estimates["log_rate"]

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        well, estimates = self.course.well, self.estimates()
        cautions = list(subharmonic_remark(well.system, well.attractor))
        for key in self.destinations():
            if key.kind == "attractor" and estimates[str(key)][-1] > estimates["log_rate"][-1] + np.log(_NOTABLE):
                other = self.course.landmarks.at(key.number, well.D)
                if is_shallow(well, None, other):
                    cautions.append(
                        f"At D = {well.D:g} the basin of {other} is so shallow that many walkers come straight back, "
                        "so log_rate depends on where they are counted: here, a standard deviation or two from it."
                    )
                    break
        return (), tuple(cautions), ()

    def state(self, destination: Destination) -> np.ndarray:
        """One on the attractor, the nearest on a root of the noise, or NaN for infinity."""
        home = self.course.well.attractor.x[:1]
        if destination.kind == "root":
            root = self.course.landmarks.roots[destination.number]
            return self.course.on_plane(home, root.normal, root.offset)[0]
        attractors = self.course.landmarks.attractors
        return attractors[destination.number].x[0] if destination.kind == "attractor" else home[0] * np.nan

    def _by_destination(self, logs: Logs) -> Logs:
        found: Logs = {}
        for key, rows in logs.items():
            key = self._landmark_at(key) if key.kind == "root" else key
            found[key] = np.logaddexp(found.get(key, -np.inf), rows[:, 0])
        return found

    def _landmark_at(self, destination: Destination) -> Destination:
        """A root of this course as all the courses of a run know it."""
        course, root = self.course, self.course.roots[destination.number]
        for number in course.others:
            if (
                abs(course.landmarks.attractors[number].x[0] @ root.normal - root.offset)
                <= 1e-3 * np.abs(root.normal) @ course.well.width
            ):
                return Destination("attractor", number)
        return Destination("root", course.landmarks.number_of_root(root, course.well.width))

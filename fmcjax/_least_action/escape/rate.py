"""From the routes to the terms of the rate, with whatever must be said about them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.escape import exits, softness
from fmcjax._least_action.escape.census import Census
from fmcjax._least_action.escape.prefactor import CAUSTIC, Prefactor
from fmcjax._least_action.escape.sketch import ALIKE, NEAR, Sketch, in_step, run_together
from fmcjax._least_action.escape.zero_modes import SaddleFamily
from fmcjax._least_action.origin import Origin
from fmcjax._results.escape_routes import TERMS

_TIE, _RIVAL = (
    1.001,
    1.25,
)  # Ratios to the barrier: of a route as cheap, and of one that may yet carry much of the rate.
_SHARP = 1e3
_CROWD = 3


@dataclasses.dataclass(frozen=True)
class Term:
    """Symmetric copies of a route. Without a prefactor it stands for the exponent alone."""

    family: list[Found]
    prefactor: Prefactor | None = None
    phases: int = 1  # The routes through the same states, which share the period of a drive between them.

    @property
    def action(self) -> float:
        return float(np.mean([found.action for found in self.family]))

    @property
    def log_prefactor(self) -> float:
        return 0.0 if self.prefactor is None else self.prefactor.log_rate + np.log(self._sharpening / self.phases)

    @property
    def zero_modes(self) -> int:
        return 0 if self.prefactor is None else self.prefactor.zero_modes

    @property
    def modulation(self) -> float:
        return 0.0 if self.prefactor is None else self.prefactor.stiffness * self.radian**2

    @property
    def radian(self) -> float:
        """The shift in time for which the cosine in `RateTerms` turns by one radian."""
        assert self.prefactor is not None
        return self._sharpening * self.prefactor.origin.lap / (2 * np.pi * self.phases)

    @property
    def _sharpening(self) -> float:
        """A limit cycle's phase diffuses, so only the Gaussian limit is right, and this picks it out."""
        assert self.prefactor is not None
        return _SHARP if self.prefactor.origin.attractor.kind == "cycle" else 1.0


class Rate(NamedTuple):
    routes: list[Found]  # Cheapest first.
    terms: list[Term]
    doubts: list[str]
    remarks: list[str]


def rate_of(origin: Origin, census: Census) -> Rate:
    barrier = census.families[0][0].action
    rate = Rate(
        [], [], [], [f"guesses[{row}] led to no way out of the basin, and was left out." for row in census.astray]
    )
    rate.doubts.extend([f"The search for routes did not converge: {census.doubt}."] if census.doubt else [])
    exponent_only, flat, soft = False, list[Sketch](), dict[str, str]()
    for family in census.families:
        found = family[0]
        if flat and any(run_together(origin, Sketch.of(found), other, NEAR) for other in flat):
            continue
        said = rate.doubts if found.action < _RIVAL * barrier else rate.remarks
        name = f"The route of action {found.action:.6g}"
        said += dict.fromkeys(f"{name} did not converge: {copy.doubt}." for copy in family if copy.doubt)
        reason = None if exponent_only else exits.obstacle(origin, found)
        saddles = _saddle_family(origin, found) if reason == exits.FAMILY else None
        reason = None if saddles else reason
        prefactor = None if exponent_only or reason else Prefactor.of(origin, found, saddles)
        if prefactor is not None:
            if saddles:
                family = _one_to_a_family(origin, family, saddles)
            if found.action < _RIVAL * barrier and (place := _soft_mode(origin, found, prefactor)):
                soft.setdefault(place, name)
            if origin.lap and prefactor.is_flat:  # Every phase is as good as any other, so one stands for all.
                family = _one_to_a_channel(origin, family)
                flat += map(Sketch.of, family)
            rate.terms.append(Term(family, prefactor))
        elif not exponent_only and found.action <= _TIE * barrier:
            exponent_only = True
            rate.remarks.append(
                f"log_rate is the exponent alone, −barrier / D. {name} has no prefactor: {reason or CAUSTIC}. "
                "escape_rate gives the whole rate."
            )
        elif not exponent_only:
            said.append(f"{name} is left out of log_rate, since it has no prefactor: {reason or CAUSTIC}.")
        rate.routes.extend(family)
    rate.routes.sort(key=lambda found: found.action)
    if exponent_only:
        return rate._replace(terms=[Term(rate.routes[:1])])
    if _are_crowded(origin, rate.terms):
        soft.setdefault("on its way", f"The route of action {barrier:.6g}")
    rate.remarks.extend(
        f"{name} has a soft mode {place}, so its Gaussian prefactor holds only in very weak noise. At D = barrier / "
        f"{softness.USUAL_DEPTH:.0f}, log_rate may be far off. Check it with escape_rate."
        for place, name in soft.items()
    )
    if len(rate.terms) > TERMS:
        rate.doubts.append(f"log_rate holds only the {TERMS} cheapest unlike routes.")
    return rate._replace(terms=_sharing_the_period(origin, rate.terms[:TERMS]))


def _saddle_family(origin: Origin, found: Found) -> SaddleFamily | None:
    return SaddleFamily.of(origin, found.saddle) if isinstance(found, Route) and found.saddle else None


def _one_to_a_family(origin: Origin, copies: list[Found], first: SaddleFamily) -> list[Found]:
    """The copies that no zero mode joins."""
    kept, families = copies[:1], [first]
    for found in copies[1:]:
        end = Sketch.of(found).x[-1]
        if not any(family.holds(origin, end) for family in families) and (own := _saddle_family(origin, found)):
            kept.append(found)
            families.append(own)
    return kept


def _soft_mode(origin: Origin, found: Found, prefactor: Prefactor) -> str | None:
    """Where the route has one that spoils its prefactor at usual noise."""
    if not origin.is_isolated_point:
        return None
    if isinstance(found, Route) and found.saddle:
        if softness.is_anharmonic(origin, found.saddle.x, found.action, prefactor.zero_modes):
            return "at its saddle"
        if softness.is_anharmonic(origin, origin.attractor.x[0], found.action):
            return "at the attractor"
    return "on its way" if not prefactor.family and softness.has_soft_bend(origin, prefactor.window) else None


def _are_crowded(origin: Origin, terms: list[Term]) -> bool:
    """Whether so many unlike routes to one saddle cost nearly the same that they are ripples on a soft mode."""
    if not origin.is_isolated_point or not terms:
        return False
    cheap = [term for term in terms if term.action < (1 + 1 / softness.USUAL_DEPTH) * terms[0].action]
    ends = np.array([Sketch.of(term.family[0]).x[-1] for term in cheap])
    return bool(np.sum(origin.norm(ends - ends[0]) < ALIKE * origin.norm(ends[0] - origin.at(0.0))) >= _CROWD)


def _one_to_a_channel(origin: Origin, family: list[Found]) -> list[Found]:
    sketches = list(map(Sketch.of, family))
    pairs = enumerate(zip(family, sketches, strict=True))
    return [found for row, (found, a) in pairs if not any(run_together(origin, a, b, NEAR) for b in sketches[:row])]


def _sharing_the_period(origin: Origin, terms: list[Term]) -> list[Term]:
    if origin.attractor.kind == "cycle" or not origin.lap:
        return terms
    sketches = [Sketch.of(found) for term in terms for found in term.family]

    def phases(term: Term) -> int:
        beside = [a for a in sketches if run_together(origin, Sketch.of(term.family[0]), a, NEAR)]
        return sum(not any(in_step(origin, a, b) for b in beside[:row]) for row, a in enumerate(beside))

    return [dataclasses.replace(term, phases=phases(term)) for term in terms]

"""Solutions on the host, between the solve and the use of their derivatives."""

import collections
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._support.host.linearisation import ByLeaf, ByOutput, Linearisation

_MOST_BYTES, _MOST_KEPT = 2**30, 4096


class Solution(NamedTuple):
    """An entry that is not finite has a derivative of NaN, which reaches only what uses that entry."""

    outputs: ByOutput
    linearisation: Linearisation | None  # None where there is no answer.

    @property
    def nbytes(self) -> int:
        held = 0 if self.linearisation is None else self.linearisation.nbytes
        return held + sum(each.nbytes for each in self.outputs.values())

    def push(self, tangents: ByLeaf) -> ByOutput:
        given = {place: each.astype(float) for place, each in tangents.items()}
        with np.errstate(all="ignore"):
            changes = {} if self.linearisation is None else self.linearisation.push(given)
        return {name: np.where(np.isfinite(x), changes.get(name, np.nan), np.nan) for name, x in self.outputs.items()}

    def pull(self, cotangents: ByOutput, places: Sequence[int]) -> list[np.ndarray]:
        used = {}
        for name, weights in cotangents.items():
            known = np.isfinite(self.outputs[name])
            # A loss that masks a cell only after squaring it, say, sends back 0 × NaN.
            ignored = (weights == 0) | (np.isnan(weights) & known.any())
            if not np.all(known | ignored):
                return [np.array(np.nan)] * len(places)
            if np.any(weights[known] != 0):
                used[name] = np.where(known, weights, 0.0).astype(float)
        if not used or self.linearisation is None:
            return [np.array(np.nan if used else 0.0)] * len(places)
        with np.errstate(all="ignore"):
            slopes = self.linearisation.pull(used)
        return [slopes[place] for place in places]


class Solutions:
    """A compiled program can hold only arrays of known shapes, so it finds a solution again by the values solved for.

    Those that have been used go when a new one comes, and the oldest when memory runs short. Losing one costs a solve.
    """

    def __init__(self, solve: Callable[[list[np.ndarray]], Solution]) -> None:
        self._solve, self._lock = solve, threading.Lock()
        self._kept: collections.OrderedDict[bytes, Solution] = collections.OrderedDict()
        self._used: set[bytes] = set()

    def keep(self, values: list[np.ndarray], solution: Solution) -> None:
        with self._lock:
            while self._used:
                self._kept.pop(self._used.pop(), None)
            room = _MOST_BYTES - solution.nbytes - sum(each.nbytes for each in self._kept.values())
            while self._kept and (room < 0 or len(self._kept) >= _MOST_KEPT):
                room += self._kept.popitem(last=False)[1].nbytes
            self._kept[_key(values)] = solution

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()

    def hand_over(self, values: list[np.ndarray], other: "Solutions") -> None:
        with self._lock:
            solution = self._kept.pop(_key(values), None)
        if solution is not None:
            other.keep(values, solution)

    def use(self, values: list[np.ndarray]) -> Solution:
        key = _key(values)
        if (solution := self._kept.get(key)) is None:
            self.keep(values, solution := self._solve(values))
        with self._lock:
            self._used.add(key)
        return solution


def _key(values: list[np.ndarray]) -> bytes:
    return b"".join(value.tobytes() for value in values)

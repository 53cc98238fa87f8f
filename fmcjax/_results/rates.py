"""What the samplers give that need no grid."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from fmcjax._results.paths import PathEnsemble
from fmcjax._results.record import Record
from fmcjax._support.checks import is_traced
from fmcjax._support.types import AnyArray


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EscapeRate(Record, kind="escape rate"):
    """What `escape_rate` gives. It is a pytree. With several `D`, each estimate has them along a first axis.

    Attributes:
        D: The noise intensity.
        log_rate: The natural logarithm of the rate, per unit of time or per iterate.
        log_rate_stderr: Its standard error, which counts in the time step's estimated bias.
        log_rates: The same for each destination, of shape `(k,)`; NaN for one that was not seen.
        log_rates_stderr: Their standard errors.
        destinations: For each, a state on the attractor, or NaN for infinity: shape `(k, dim)`. With `to`, the index
            of each set.
        paths: If they were asked for, a `PathEnsemble`, or one for each `D`.
        converged: Whether the result can be trusted. If not, a warning has said why.
        messages: The warnings and notes. Like the next two, they are no part of the pytree.
        steps: The walker-steps taken.
        settings: What was chosen and measured, such as `"dt"`, `"dt_change"` and `"guide"`. With several `D`,
            each is a tuple.

    >>> import numpy as np, fmcjax as fmc
    >>> one = np.ones(1)
    >>> fmc.EscapeRate(D=0.02, log_rate=-14.0, log_rate_stderr=0.05, log_rates=-14 * one, log_rates_stderr=0.05 * one,
    ...                destinations=one[None], converged=True)
    EscapeRate(log_rate=-14.000 ± 0.050 at D=0.02, 1 destination(s), converged=True)
    """

    _notes: ClassVar[tuple[str, ...]] = ("messages", "steps", "settings")

    D: AnyArray | float
    log_rate: AnyArray | float
    log_rate_stderr: AnyArray | float
    log_rates: AnyArray
    log_rates_stderr: AnyArray
    destinations: AnyArray
    paths: PathEnsemble | tuple[PathEnsemble, ...] | None = None
    converged: bool | AnyArray
    messages: tuple[str, ...] = ()
    steps: int | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        shown = _shown(self.log_rate, self.log_rate_stderr, self.D)
        count = (*np.shape(self.destinations), 0)[0]
        return f"EscapeRate(log_rate={shown}, {count} destination(s), converged={self.converged})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FirstPassage(Record, kind="first passage"):
    """What `first_passage` gives. It is a pytree. What was not asked for is `None`.

    Attributes:
        D: The noise intensity.
        t: With `until`: the times, of which the last is `until`. They lie closer together at first.
        log_probability: The natural logarithm of the probability of having reached any set by each of them. It is
            NaN where too little was seen.
        log_probability_stderr: Its standard error. Like the others, it counts in the time step's estimated bias.
        log_mean_time: Without `until`: the logarithm of the mean time to the first set that is reached.
        log_mean_time_stderr: Its standard error.
        log_shares: For each set, the log of the probability that it comes first, given that one is reached; NaN for
            one that was not seen.
        log_shares_stderr: Their standard errors.
        paths: If they were asked for, a `PathEnsemble`.
        converged: Whether the result can be trusted. If not, a warning has said why.
        messages: The warnings and notes. Like the next two, they are no part of the pytree.
        steps: The walker-steps taken.
        settings: What was chosen and measured, such as `"dt"`, `"dt_change"` and `"guide"`.

    >>> import numpy as np, fmcjax as fmc
    >>> sure = np.zeros(1)
    >>> fmc.FirstPassage(D=0.5, log_mean_time=2.0, log_mean_time_stderr=0.01, log_shares=sure, log_shares_stderr=sure,
    ...                  converged=True)
    FirstPassage(log_mean_time=2.000 ± 0.010 at D=0.5, converged=True)
    """

    _notes: ClassVar[tuple[str, ...]] = ("messages", "steps", "settings")

    D: AnyArray | float
    t: AnyArray | None = None
    log_probability: AnyArray | None = None
    log_probability_stderr: AnyArray | None = None
    log_mean_time: AnyArray | float | None = None
    log_mean_time_stderr: AnyArray | float | None = None
    log_shares: AnyArray
    log_shares_stderr: AnyArray
    paths: PathEnsemble | None = None
    converged: bool | AnyArray
    messages: tuple[str, ...] = ()
    steps: int | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        if (
            self.t is None
            or np.ndim(self.t) != 1
            or self.log_probability is None
            or self.log_probability_stderr is None
        ):
            shown = f"log_mean_time={_shown(self.log_mean_time, self.log_mean_time_stderr, self.D)}"
        else:
            last = _shown(self.log_probability[-1], self.log_probability_stderr[-1], self.D)
            shown = f"log_probability={last}" + ("" if is_traced(self) else f" by t={float(self.t[-1]):.6g}")
        return f"FirstPassage({shown}, converged={self.converged})"


def _shown(value: Any, error: Any, D: Any) -> str:
    parts = (value, error, D)
    if is_traced(parts) or any(np.asarray(each).dtype.kind != "f" or np.shape(each) != np.shape(D) for each in parts):
        return str(value)
    return ", ".join(f"{v:.3f} ± {e:.3f} at D={d:.4g}" for v, e, d in zip(*map(np.ravel, parts), strict=True))

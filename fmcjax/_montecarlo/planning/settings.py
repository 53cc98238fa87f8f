"""The options of `simulate`, once checked. Levels are held as depths, in units of D."""

import dataclasses

import numpy as np

WALKERS = 512  # In a replica, by default at most.
# With fewer replicas the error bars would be too rough for two of them to mean 95%.
REPLICAS = 16


@dataclasses.dataclass(frozen=True)
class Settings:
    D: float
    key: tuple[int, ...]
    depth: float | None = None
    dt: float | None = None
    tolerance: float | None = None
    reinjection: str = "measured"
    gap: float | None = None
    margin: float = 0.0  # From a piece's level to where it is kept; 0 keeps it all and places it by the flux.
    replicas: int = REPLICAS
    walkers: int | None = None  # In each replica.
    effort: int | None = None
    max_steps: int | None = None
    scored: tuple[int, ...] = ()
    traced: bool = False  # Whether walkers carry their ancestry.
    leeway: float = 1.0  # A factor on the bias that a step is allowed.
    uneven: bool = False  # Whether the steps must differ in length.
    divided: bool = False  # Whether walkers must take substeps.
    halvings: int = 0  # Of the default step, after runs that blew up or failed their check.

    def measured(self) -> "Settings":
        return dataclasses.replace(self, reinjection="measured", margin=0.0)

    def refined(self) -> "Settings":
        """For the next try. A step that the user gave stays, but is then taken beside any 0/0 of the drift."""
        return dataclasses.replace(self, divided=True, halvings=self.halvings + 1)

    def keys(self, address: tuple[int, ...], count: int) -> np.ndarray:
        """One generator key for each replica. No two addresses share a stream."""
        return np.random.SeedSequence(self.key, spawn_key=address).generate_state(2 * count).reshape(count, 2)

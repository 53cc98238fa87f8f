"""The options of `simulate`, once checked. Levels are held as depths, in units of D."""

import dataclasses

import numpy as np

# Few walkers keep a CPU's caches warm and waste little while the last excursions end. An accelerator needs many.
WALKERS = 512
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
    walkers: int = WALKERS  # In each replica.
    effort: int | None = None
    max_steps: int | None = None
    scored: tuple[int, ...] = ()
    power: int = 1  # How many times a CPU's default walkers, efforts and budgets the devices take.

    @property
    def usual_walkers(self) -> int:
        return REPLICAS * WALKERS * self.power

    def measured(self) -> "Settings":
        return dataclasses.replace(self, reinjection="measured", margin=0.0)

    def keys(self, address: tuple[int, ...], count: int) -> np.ndarray:
        """One generator key for each replica. No two addresses share a stream."""
        return np.random.SeedSequence(self.key, spawn_key=address).generate_state(2 * count).reshape(count, 2)

"""Ready-made models. Each function's arguments become the model's `params`."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem.model import Map, Model
from fmcjax._support.checks import is_traced, positive_number, whole_number
from fmcjax._support.types import Params, Scalar, UserFunction

__all__ = [
    "allen_cahn",
    "double_well",
    "driven_duffing",
    "inertial_duffing",
    "inverted_van_der_pol",
    "josephson_junction",
    "lennard_jones_cluster",
    "logistic_map",
    "maier_stein",
    "power_grid",
    "spin",
    "toggle_switch",
    "with_coloured_noise",
]


def double_well(tilt: Scalar = 0.0) -> Model:
    """Overdamped motion in a quartic double well, `b = x − x³ + tilt`, from the left well.

    >>> double_well().start
    array([-1.])
    """
    return Model(_double_well, [-1.0], {"tilt": tilt * 1.0})


def driven_duffing(A: Scalar = 0.1, omega: Scalar = 1.0) -> Model:
    """The overdamped Duffing oscillator under a periodic force, `b = x − x³ + A cos(omega t)`, from the left well.

    >>> round(driven_duffing(omega=2.0).period, 4)
    3.1416
    """
    return Model(_driven_duffing, [-1.0], {"A": A * 1.0, "omega": omega * 1.0}, period=2 * math.pi / omega)


def inverted_van_der_pol(eta: Scalar = 0.25, omega0: Scalar = 1.0) -> Model:
    """`ẍ + 2 eta (1 − x²) ẋ + omega0² x = ξ(t)`, with state `(x, ẋ)`: a stable focus inside an unstable cycle.

    >>> inverted_van_der_pol().noise
    array([0., 1.])
    """
    return Model(_inverted_van_der_pol, [0.0, 0.0], {"eta": eta * 1.0, "omega0": omega0 * 1.0}, noise=[0.0, 1.0])


def maier_stein(beta: Scalar = 10.0) -> Model:
    """`b = (x − x³ − beta x y², −(1 + x²) y)`, from (−1, 0). Above `beta = 4` the escape paths leave the axis.

    >>> maier_stein(beta=3).params
    {'beta': 3.0}
    """
    return Model(_maier_stein, [-1.0, 0.0], {"beta": beta * 1.0})


def inertial_duffing(damping: Scalar = 1.0) -> Model:
    """`ẍ + damping ẋ − x + x³ = ξ(t)`, with state `(x, ẋ)`, from the left well. `Φ = damping (ẋ²/2 + (x² − 1)²/4)`.

    >>> inertial_duffing(damping=0.2).start
    array([-1.,  0.])
    """
    return Model(_inertial_duffing, [-1.0, 0.0], {"damping": damping * 1.0}, noise=[0.0, 1.0])


def josephson_junction(bias: Scalar = 0.5, damping: Scalar = 1.0) -> Model:
    """The shunted junction `φ̈ + damping φ̇ + sin φ = bias + ξ(t)`, with state `(φ, φ̇)`, from the state of zero voltage.

    Time is in units of the inverse plasma frequency and `bias` in those of the critical current, so that
    `D = damping kT / E_J`. A grid that ends past the barrier gives the rate of phase slips. One whole turn with
    `periodic=[0]` gives the stationary density, or the rate of switching where the running state is stable too.

    >>> josephson_junction(bias=0.5).start.round(4)
    array([0.5236, 0.    ])
    """
    library = jnp if is_traced(bias) else np
    start = [library.arcsin(library.clip(bias, -1.0, 1.0)), 0.0]
    return Model(_josephson_junction, start, {"bias": bias * 1.0, "damping": damping * 1.0}, noise=[0.0, 1.0])


def toggle_switch(alpha: Scalar = 3.0, hill: Scalar = 2.0) -> Model:
    """Two genes that repress each other, `b = (alpha / (1 + v^hill) − u, alpha / (1 + u^hill) − v)`, from high `u`.

    With `hill = 2` it is bistable above `alpha = 2`. The noise is additive, and a concentration that it takes below
    zero represses nothing.

    >>> toggle_switch(alpha=4).start.round(3)
    array([3.732, 0.268])
    """
    u = alpha
    for _ in range(16):  # Towards the fixed point, so that a small grid around it holds the start.
        v = alpha / (1 + u**hill)
        u = alpha / (1 + v**hill)
    return Model(_toggle_switch, [u, v], {"alpha": alpha * 1.0, "hill": hill * 1.0})


def spin(damping: Scalar = 0.5, anisotropy: Scalar = 1.0, field: Scalar = 0.0) -> Model:
    """A magnetic grain's unit moment, `ṁ = −m × H − damping m × (m × H)`, from near the north pole.

    `H` is `(anisotropy m_z + field) ẑ` plus a thermal field, scaled so that `D = kT`: the density on the sphere is
    `exp((anisotropy m_z² / 2 + field m_z) / D)`. Bin it with `Grid([(-0.6, 1, 80)], coordinates=lambda m: m[2])`.

    >>> spin().calculus
    'stratonovich'
    """
    params = {"damping": damping * 1.0, "anisotropy": anisotropy * 1.0, "field": field * 1.0}
    return Model(_spin, [0.6, 0.0, 0.8], params, _thermal_torque, calculus="stratonovich")


def allen_cahn(sites: int = 64, length: Scalar = 5.0) -> Model:
    """The field `u̇ = u″ + u − u³` under white noise in space and time, on equal cells with no flux at the ends.

    It starts from `u = −1`. Above `length = π` it switches by a wall that enters from either end.

    >>> allen_cahn(sites=16).dim
    16
    """
    sites = whole_number("sites", sites, 2)
    return Model(_allen_cahn, np.full(sites, -1.0), {"length": length * 1.0}, (sites / length) ** 0.5 * np.ones(sites))


def lennard_jones_cluster(epsilon: Scalar = 1.0) -> Model:
    """Seven overdamped atoms in a plane, with the pair energy `4 epsilon (r⁻¹² − r⁻⁶)` and `D = kT`, from the hexagon.

    The state is `(x₁, y₁, x₂, …)`. The cluster moves and turns freely, and rearranges over 24 saddles of two kinds.

    >>> lennard_jones_cluster().dim
    14
    """
    angles = np.arange(6) * np.pi / 3
    ring = 1.118 * np.column_stack([np.cos(angles), np.sin(angles)])
    return Model(_lennard_jones, np.append([0.0, 0.0], ring), {"epsilon": epsilon * 1.0})


def power_grid(load: Scalar = 1.0, damping: Scalar = 0.5) -> Model:
    """Six machines, `θ̈ᵢ = load Pᵢ − damping θ̇ᵢ − Σⱼ sin(θᵢ − θⱼ) + ξᵢ(t)`, on a ring with one chord, in step.

    The chord joins machines 0 and 3, and `P = (1.2, −0.8, 0.6, −1.1, 0.9, −0.8)`. The state is the six angles and then
    their velocities. A machine that loses step slips by whole turns, or runs on.

    >>> power_grid().dim
    12
    """
    return Model(_power_grid, np.zeros(12), {"load": load * 1.0, "damping": damping * 1.0}, np.repeat([0.0, 1.0], 6))


def logistic_map(r: Scalar = 2.8) -> Map:
    """`x' = r x (1 − x) + sqrt(2 D) ξ`. A kick out of the interval from 0 to 1 is an escape, to −∞.

    The attractor is the point `1 − 1 / r` up to `r = 3`; then its period doubles, until chaos sets in near 3.57.

    >>> model = logistic_map(r=2.0)
    >>> model.step(0.25, model.params)
    0.375
    """
    # Beside the fixed point and not on it, since above r = 3 it is unstable.
    return Map(_logistic_map, [0.999 * (1 - 1 / r)], {"r": r * 1.0})


def with_coloured_noise(model: Model, tau: Scalar) -> Model:
    """The same model under noise with the correlation `<y(t) y(0)> = (D / tau) exp(−|t| / tau)`.

    The equation becomes `ẋ = b + σ y` and `tau dy = −y dt + sqrt(2 D) dW`, which tends to the white one as `tau → 0`.
    The state is `x` followed by one `y` for each column of σ that is not zero: hide those with
    `Grid(coordinates=...)`. `params` holds `"tau"`, the model's own under `"model"`, and a constant σ under `"noise"`.

    >>> coloured = with_coloured_noise(double_well(), tau=0.5)
    >>> coloured.start, coloured.params["tau"]
    (array([-1.,  0.]), 0.5)
    """
    if not isinstance(model, Model):
        raise TypeError(f"with_coloured_noise needs a Model, got {model!r}. For a Map, add the memory to its step.")
    if model.bounds is not None:
        raise ValueError("Coloured noise leaves the state without white noise to reflect. Put the walls in the drift.")
    if callable(model.noise) and model.calculus == "ito":
        raise ValueError(
            "Coloured noise tends to Stratonovich's equation as tau falls, but this model is Itô's. Give it "
            "calculus='stratonovich', and the drift that goes with that."
        )
    coloured = _Coloured(model.drift, model._noise_function, model.dim, model._noisy_columns)
    params = {"model": model.params, "tau": tau * 1.0 if is_traced(tau) else positive_number("tau", tau)}
    if model._sigma is not None:
        params["noise"] = model._sigma
    library = jnp if is_traced(model.start) else np
    start = library.concatenate([model.start, np.zeros((*model.start.shape[:-1], len(coloured.columns)))], axis=-1)
    return Model(coloured, start, params, _ColouredNoise(model.dim), model.period, calculus="stratonovich")


@dataclasses.dataclass(frozen=True)
class _Coloured:
    """The drift of `(x, y)`. Unlike a closure it equals another of the same parts, so nothing compiles again."""

    drift: UserFunction
    noise: UserFunction | None
    dim: int
    columns: tuple[int, ...]

    def __call__(self, state: Array, t: Array, params: dict[str, Params]) -> Array:
        x, y = state[: self.dim], state[self.dim :]
        sigma = params.get("noise", jnp.ones_like(x)) if self.noise is None else self.noise(x, t, params["model"])
        sigma = jnp.broadcast_to(sigma := jnp.asarray(sigma), sigma.shape or x.shape)
        forces = jnp.zeros_like(y, shape=sigma.shape[-1]).at[np.array(self.columns)].set(y)
        push = sigma * forces if sigma.ndim == 1 else jnp.sum(sigma * forces[None], axis=1)
        return jnp.concatenate([jnp.asarray(self.drift(x, t, params["model"])) + push, -y / params["tau"]])


@dataclasses.dataclass(frozen=True)
class _ColouredNoise:
    """σ of `(x, y)`: a function and not a constant, so that a derivative in `tau` takes it in."""

    dim: int

    def __call__(self, state: Array, t: Array, params: dict[str, Params]) -> Array:
        return jnp.eye(len(state), len(state) - self.dim, -self.dim) / params["tau"]


def _double_well(x: Array, t: Array, params: dict[str, Array]) -> Array:
    return x - x**3 + params["tilt"]


def _driven_duffing(x: Array, t: Array, params: dict[str, Array]) -> Array:
    return x - x**3 + params["A"] * jnp.cos(params["omega"] * t)


def _inverted_van_der_pol(state: Array, t: Array, params: dict[str, Array]) -> Array:
    x, v = state
    return jnp.array([v, -2 * params["eta"] * (1 - x**2) * v - params["omega0"] ** 2 * x])


def _maier_stein(state: Array, t: Array, params: dict[str, Array]) -> Array:
    x, y = state
    return jnp.array([x - x**3 - params["beta"] * x * y**2, -(1 + x**2) * y])


def _inertial_duffing(state: Array, t: Array, params: dict[str, Array]) -> Array:
    x, v = state
    return jnp.array([v, x - x**3 - params["damping"] * v])


def _josephson_junction(state: Array, t: Array, params: dict[str, Array]) -> Array:
    phase, voltage = state
    return jnp.array([voltage, params["bias"] - jnp.sin(phase) - params["damping"] * voltage])


def _toggle_switch(x: Array, t: Array, params: dict[str, Array]) -> Array:
    return params["alpha"] / (1 + jnp.maximum(x[::-1], 0) ** params["hill"]) - x


def _torque(m: Array, field: Array, params: dict[str, Array]) -> Array:
    turning = jnp.cross(m, field)
    return -turning - params["damping"] * jnp.cross(m, turning)


def _spin(m: Array, t: Array, params: dict[str, Array]) -> Array:
    return _torque(m, jnp.array([0, 0, params["anisotropy"] * m[2] + params["field"]]), params)


def _thermal_torque(m: Array, t: Array, params: dict[str, Array]) -> Array:
    strength = jnp.sqrt(params["damping"] / (1 + params["damping"] ** 2))
    return jnp.stack([_torque(m, strength * axis, params) for axis in np.eye(3)], axis=1)


def _allen_cahn(u: Array, t: Array, params: dict[str, Array]) -> Array:
    padded = jnp.concatenate([u[:1], u, u[-1:]])
    return (padded[2:] - 2 * u + padded[:-2]) * (len(u) / params["length"]) ** 2 + u - u**3


def _lennard_jones(state: Array, t: Array, params: dict[str, Array]) -> Array:
    atoms = np.eye(len(state) // 2)
    first, second = np.triu_indices(len(atoms), 1)
    pairs = atoms[first] - atoms[second]
    x, y = pairs @ state[::2], pairs @ state[1::2]
    inverse_square = 1 / (x**2 + y**2)
    repulsion = 24 * params["epsilon"] * inverse_square**4 * (2 * inverse_square**3 - 1)
    return jnp.stack([(repulsion * x) @ pairs, (repulsion * y) @ pairs], axis=1).ravel()


def _power_grid(state: Array, t: Array, params: dict[str, Array]) -> Array:
    angles, velocities = jnp.split(state, 2)
    lines = np.eye(6)[[0, 1, 2, 3, 4, 5, 0]] - np.eye(6)[[1, 2, 3, 4, 5, 0, 3]]
    power = params["load"] * np.array([1.2, -0.8, 0.6, -1.1, 0.9, -0.8])
    return jnp.concatenate([velocities, power - params["damping"] * velocities - jnp.sin(lines @ angles) @ lines])


def _logistic_map(x: Array, params: dict[str, Array]) -> Array:
    return params["r"] * x * (1 - x)


def __dir__() -> list[str]:
    return __all__

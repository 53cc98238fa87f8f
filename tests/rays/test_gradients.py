"""The derivatives of the rays' action, against closed forms and against the least action."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc

slow = pytest.mark.slow
LINE = fmc.Grid([(-1.8, 0.5, 23)])


def quartic(x, t, p):
    return p[0] * x - p[1] * x**3


def well(p):
    return fmc.solve_hamiltonian(fmc.Model(quartic, [-1.0], p[:2], noise=p[2]), LINE)


def exact_well(p, x):
    x = jnp.minimum(x, 0.0)
    return (p[1] * x**4 / 4 - p[0] * x**2 / 2 + p[0] ** 2 / (4 * p[1])) / p[2] ** 2


def assert_close(slopes, exact, share=1e-3):
    """To a share of each entry, or of a tenth of the rms for its parameter where the entry passes through zero."""
    floor = 0.1 * np.sqrt(np.mean(np.reshape(exact, (-1, np.shape(exact)[-1])) ** 2, axis=0))
    assert np.max(np.abs(slopes - exact) / np.maximum(np.abs(exact), floor)) < share


POINT = np.array([1.1, 0.9, 1.2])


def test_double_well_on_both_sides_of_its_saddle():
    assert_close(jax.jacfwd(lambda p: well(p).action)(POINT), jax.jacfwd(exact_well)(POINT, LINE.centres[0]))


@slow
def test_barrier_and_action_at_a_traced_state_under_jit():
    def total(p, x):
        theory = well(p)
        return theory.barrier + theory.action_at(x)

    slopes = jax.jit(jax.grad(total, (0, 1)))(POINT, -0.6)
    exact = jax.grad(lambda p, x: exact_well(p, 0.0) + exact_well(p, x), (0, 1))(POINT, -0.6)
    np.testing.assert_allclose(np.hstack(slopes), np.hstack(exact), rtol=1e-3)


@slow
def test_vmap_and_a_plain_solution_at_traced_states():
    points, x = jnp.array([POINT, POINT + 0.1]), jnp.array([-1.5, -0.3])
    exact = jax.vmap(jax.grad(exact_well), (0, None))(points, 0.0)
    assert_close(jax.vmap(jax.grad(lambda p: well(p).barrier))(points), exact)
    exact = jax.vmap(jax.grad(exact_well, 1), (None, 0))(POINT, x)
    np.testing.assert_allclose(jax.vmap(jax.grad(well(POINT).action_at))(x), exact, rtol=1e-3)


@slow
def test_what_has_no_derivative_is_refused():
    with pytest.raises(TypeError, match="only action, action_at and barrier"):
        jax.grad(lambda p: well(p).landscape(0.01).log_rate)(POINT)


@slow
def test_limit_cycle_in_a_plane():
    grid, point = fmc.Grid([(-1.5, 1.5, 12), (-1.5, 1.5, 12)]), jnp.array([1.0, 1.3, 1.0])

    def drift(x, t, p):
        return (p[0] - p[1] * x @ x) * x + jnp.array([-x[1], x[0]])

    def exact(p):
        return exact_well(p, -np.hypot(*np.meshgrid(*grid.centres)))

    slopes = jax.jacfwd(lambda p: fmc.solve_hamiltonian(fmc.Model(drift, [1.0, 0], p[:2], p[2]), grid).action)(point)
    assert_close(slopes, jax.jacfwd(exact)(point))


@slow
@pytest.mark.parametrize(
    ("make", "point", "grid", "x", "t"),
    [
        (fmc.models.driven_duffing, (0.1, 1.0), fmc.Grid([(-1.8, 0.6, 24)]), [-0.5], 4.1 + 2 * np.pi),
        (fmc.models.maier_stein, (10.0,), fmc.Grid([(-1.5, 0.3, 9), (-0.8, 0.8, 8)]), [-0.4, 0.3], None),
        (fmc.models.inverted_van_der_pol, (0.5, 1.0), fmc.Grid([(-1.6, 1.6, 8), (-1.8, 1.8, 8)]), [0.4, 0.3], None),
    ],
)
def test_against_the_least_action(make, point, grid, x, t):
    def by_rays(p):
        theory = fmc.solve_hamiltonian(make(*p), grid)
        return jnp.stack([theory.barrier, theory.action_at(x, t)])

    def by_paths(p):
        return jnp.stack([fmc.optimal_path(make(*p)).action, fmc.optimal_path(make(*p), x, t_end=t).action])

    assert_close(*(jax.jacrev(function)(jnp.array(point)) for function in (by_rays, by_paths)))

"""A toy solver in NumPy, under each of JAX's transformations."""

import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fmcjax as fmc
from fmcjax._support.host import solutions, transforms
from fmcjax._support.host.linearisation import Jacobian, NoDerivative
from fmcjax._support.host.primitive import HostFunction
from fmcjax._support.host.solver import HostSolver

CELLS = np.array([1.0, 2.0, np.nan])


class Powers(HostSolver):
    """`field = scale · CELLS ** power`, which cannot run under jit."""

    name = "powers"

    def __init__(self):
        self.solves = 0

    def solve(self, request, varied):
        self.solves += 1
        if request["scale"] < 0:
            raise ValueError("scale is negative.")
        shape = np.exp(request["power"] * np.log(CELLS))
        result = {"field": request["scale"] * shape, "rough": float(request["scale"]), "converged": True}
        return result, Jacobian(varied, {"field": {0: result["field"] * np.log(CELLS), 1: shape}})

    def outputs(self, result):
        return result

    def assemble(self, outputs, result):
        return outputs

    def differentiable(self, output):
        return output == "field"

    def obstacle(self, leaf):
        return "it is a switch" if leaf == "switch" else None


class ShapedPowers(Powers):
    def blank(self, request):
        return {"field": np.full(3, np.nan), "rough": np.nan, "converged": False}


def powers(power, scale, switch=0.0, solver=None):
    return transforms.solve(solver or ShapedPowers(), {"power": power, "scale": scale, "switch": switch})


def loss(power, scale, solver=None):
    return jnp.nansum((powers(power, scale, solver=solver)["field"] - 1) ** 2)


def exact(power, scale):
    return jnp.sum((scale * CELLS[:2] ** power - 1) ** 2)


def scanned(f):
    return lambda power, scale: lax.scan(lambda s, k: (s + f(k * power, scale), None), 0.0, jnp.arange(3.0))[0]


def batched(f):
    return lambda power, scale: jax.vmap(f, (0, None))(power * jnp.arange(3.0), scale).sum()


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
@pytest.mark.parametrize("inner", [lambda f: f, jax.jit, scanned, batched, jax.checkpoint])
@pytest.mark.parametrize("outer", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_derivatives_leave_out_cells_that_are_nan(derivative, inner, outer):
    np.testing.assert_allclose(*(outer(derivative(inner(f), (0, 1)))(0.7, 1.5) for f in (loss, exact)), rtol=1e-5)


def test_a_plain_call_is_untouched():
    assert type(powers(2.0, 1.0)["rough"]) is float


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_each_member_is_solved_once(wrap):
    solver = ShapedPowers()
    jax.block_until_ready(wrap(jax.grad(scanned(batched(lambda *x: loss(*x, solver)))))(0.7, 1.5))
    assert solver.solves == 9


def test_a_solution_that_was_dropped_is_found_again(monkeypatch):
    monkeypatch.setattr(solutions, "_MOST_BYTES", 0)
    np.testing.assert_allclose(*(jax.grad(batched(f))(0.7, 1.5) for f in (loss, exact)), rtol=1e-5)


def test_using_a_cell_that_is_nan_is_no_silent_zero():
    assert np.isnan(jax.grad(lambda power: powers(power, 1.0)["field"][2])(1.0))
    change = jax.jvp(lambda power: powers(power, 1.0), (1.0,), (1.0,))[1]
    np.testing.assert_allclose([*change["field"], change["rough"]], [0, 2 * np.log(2), np.nan, np.nan])


def test_what_has_no_derivative_is_named():
    with pytest.raises(NoDerivative, match="no derivative in switch: it is a switch"):
        jax.grad(lambda switch: powers(1.0, 1.0, switch)["field"][0])(0.0)
    with pytest.raises(TypeError, match="for its field, but not its rough"):
        jax.grad(lambda scale: powers(1.0, scale)["rough"])(1.0)


def test_a_solver_without_shapes_works_outside_jit_only():
    np.testing.assert_allclose(jax.jacfwd(loss)(0.7, 1.5, Powers()), jax.grad(exact)(0.7, 1.5), rtol=1e-5)
    with pytest.raises(TypeError, match="cannot run under jit, vmap or scan"):
        jax.jit(lambda power: loss(power, 1.0, Powers()))(1.0)


def test_a_member_with_no_answer_spoils_no_other():
    def total(power):
        return jnp.nansum(jax.vmap(lambda scale: powers(power, scale)["field"][1])(jnp.array([1.0, -1.0])))

    with pytest.warns(fmc.TrustWarning, match="scale is negative"):
        assert jax.grad(total)(1.0) == pytest.approx(2 * np.log(2))


def test_a_second_step_outside_jit_compiles_nothing(caplog):
    step = jax.grad(batched(loss))
    step(0.7, 1.5)
    with jax.log_compiles():
        step(0.8, 1.4)
    assert "Compiling" not in caplog.text


def test_a_solve_that_is_only_passed_on_keeps_no_linearisation_from_call_to_call():
    alive = weakref.WeakSet()

    class Watched(ShapedPowers):
        def solve(self, request, varied):
            result, jacobian = super().solve(request, varied)
            alive.add(jacobian)
            return result, jacobian

    step = jax.jit(jax.grad(lambda power: (power**2, powers(power, 1.0, solver=Watched())["field"]), has_aux=True))
    for power in (1.0, 2.0, 3.0):
        slope, field = step(power)
        assert (slope, field[1]) == pytest.approx((2 * power, 2**power))
    assert len(alive) == 1


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_linearised_solve_has_a_gradient_but_no_second_derivative(wrap):
    def slopes(f):
        forward = jax.linearize(lambda power: f(power, 1.5), 0.7)[1]
        backward = jax.vjp(lambda power: f(power, 1.5), 0.7)[1]
        return [wrap(jax.grad(each))(1.0) for each in (forward, lambda weight: backward(weight)[0])]

    np.testing.assert_allclose(slopes(loss), slopes(exact), rtol=1e-5)
    with pytest.raises(TypeError, match="first derivatives only"):
        wrap(jax.hessian(loss))(0.7, 1.5)


def test_complex_numbers_cross_to_the_host_and_back():
    like = jax.ShapeDtypeStruct((2,), np.complex64)
    square = HostFunction("square", lambda operands: [operands[0] ** 2], [like])
    z = jnp.array([[1 + 2j, 3j], [-1, 2 - 1j]])
    np.testing.assert_array_equal(jax.jit(jax.vmap(square))(z)[0], z**2)
    model = fmc.Model(lambda x, t, z: jnp.abs(z) * x - x**3, [-1.0], 0.6 + 0.8j)
    assert jax.jit(lambda model: fmc.optimal_path(model).action)(model) == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("as_error", [False, True])
def test_an_error_under_jit_is_a_nan_and_a_warning(as_error):
    class Failing(ShapedPowers):
        def solve(self, request, varied):
            raise NoDerivative(self.name, "power", "it moves a jump")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error" if as_error else "always")
        assert np.isnan(jax.jit(jax.grad(lambda power: powers(power, 1.0, solver=Failing())["field"][0]))(1.0))
    assert "no derivative in power: it moves a jump" in str(caught[0].message)

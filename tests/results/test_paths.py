import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc

NAN = np.nan


def ensemble(x, weights=None, replica=None, **fields):
    x = np.atleast_3d(np.asarray(x, float))
    weights = np.ones(len(x)) if weights is None else np.asarray(weights)
    replica = np.arange(len(x)) % 16 if replica is None else np.asarray(replica)
    t = 0.5 * np.arange(1.0 - x.shape[1], 1)
    return fmc.PathEnsemble(
        t=t, x=x, noise=x, weights=weights / weights.sum(), arrival=np.zeros(len(x)), replica=replica, **fields
    )


def test_aligning_uses_the_last_entry_and_drops_paths_without_one():
    paths = ensemble([[0, 1, 0, 2, 3], [NAN, 0, 4, 5, 6], [0, 0, 0, 0, 0], [NAN, 1, 1, 1, 1]], weights=[1, 3, 2, 2])
    aligned = paths.aligned(lambda x: x[0] > 0.5)
    np.testing.assert_array_equal(aligned.t, [-1.5, -1, -0.5, 0, 0.5, 1])
    np.testing.assert_array_equal(aligned.x[..., 0], [[0, 1, 0, 2, 3, NAN], [NAN, NAN, 0, 4, 5, 6]])
    np.testing.assert_array_equal(aligned.noise, aligned.x)
    np.testing.assert_array_equal([aligned.weights, aligned.arrival], [[0.25, 0.75], [0.5, 1]])
    np.testing.assert_array_equal(aligned.aligned(lambda x: x > 0.5).x, aligned.x)


def test_driven_paths_move_by_whole_periods():
    t = 0.5 * np.arange(-11.0, 1)
    entries = np.array([-4.5, -4, -2.5, -1.5, -0.5])
    x = np.stack(np.broadcast_arrays(t >= entries[:, None], t % 2), axis=-1)
    aligned = ensemble(x, period=2.0).aligned(lambda x: x[0] > 0.5)
    np.testing.assert_array_equal(aligned.t[np.argmax(aligned.x[..., 0] == 1, axis=1)], [-0.5, 0, -0.5, 0.5, -0.5])
    assert np.nanmax(np.abs(aligned.x[..., 1] - aligned.t % 2)) == 0


@pytest.mark.parametrize(
    ("region", "cause"),
    [(lambda x: x[0] > 9, "No path enters"), (lambda x: x[0], "true or false"), (lambda x: x > 0, "one truth value")],
)
def test_bad_regions_are_named(region, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ensemble(np.zeros((2, 3, 2))).aligned(region)


def test_the_prehistory_is_weighted_and_among_the_paths_present():
    paths = ensemble([[0.1, 0.1, 0.1, 0.1], [NAN, 0.7, 0.7, 0.7], [NAN, NAN, 5, 0.7]], weights=[0.05, 0.2, 0.75])
    expected = 2 * np.array([[NAN, NAN], [0.2, 0.8], [0.05, 0.2], [0.05, 0.95]])
    np.testing.assert_allclose(paths.prehistory(fmc.Grid([(0, 1, 2)])), expected)


def test_the_prehistory_bins_coordinates_and_wraps():
    paths = ensemble([[[1.0, 1.25]], [[0.5, 0.25]]])
    np.testing.assert_allclose(paths.prehistory(fmc.Grid([(0, 1, 2)], coordinates=jnp.sum, periodic=0)), [[1, 1]])
    with pytest.raises(ValueError, match="1 axes, but the state has 2"):
        paths.prehistory(fmc.Grid([(0, 1, 2)]))


def test_the_ridge_is_the_weighted_mode_and_not_the_mean():
    random = np.random.default_rng(0)
    side = np.where(np.arange(2000) % 2, 1.0, -1.0)
    x = side[:, None] + 0.1 * random.standard_normal((2000, 3))
    np.testing.assert_allclose(ensemble(1e4 + 1e-3 * x, weights=2 + side).ridge(), 1e4 + 1e-3, atol=3e-5, rtol=0)


def test_the_ridge_keeps_to_one_of_two_equal_routes():
    random = np.random.default_rng(0)
    along = np.linspace(0, np.pi, 60)
    route = np.stack(np.broadcast_arrays(along, random.choice([-1, 1], (500, 1)) * np.sin(along)), axis=-1)
    ridge = ensemble(route + 0.1 * random.standard_normal(route.shape)).ridge()
    assert np.abs(ridge[:, 1] * np.sign(ridge[30, 1]) - np.sin(along))[5:-5].max() < 0.1


def test_the_ridge_is_central_in_many_dimensions():
    assert np.abs(ensemble(np.random.default_rng(0).standard_normal((500, 2, 32))).ridge()).max() < 0.3


def test_one_path_is_its_own_ridge_and_has_no_error_bar():
    paths = ensemble([[NAN, 0, 2]])
    np.testing.assert_array_equal(paths.ridge()[:, 0], [NAN, 0, 2])
    np.testing.assert_array_equal(np.array(paths.mean_noise())[..., 0], [[NAN, 0, 2], [NAN] * 3])


def test_error_bars_allow_for_shared_ancestors():
    random = np.random.default_rng(0)
    replica = np.arange(320) % 16
    noise = 1 + random.standard_normal((16, 2000))[replica] + 0.3 * random.standard_normal((320, 2000))
    weights = random.random(320)

    def covered(replica):
        mean, stderr = ensemble(noise, weights, replica).mean_noise()
        return np.mean(np.abs(mean - 1) < 2 * stderr)

    assert 0.91 < covered(replica) < 0.96
    assert covered(np.arange(320)) < 0.5

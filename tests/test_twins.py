"""Each tuned kernel agrees with its plain twin."""

from functools import partial

import numpy as np
import pytest

from mmplrnn import PLRNN, ShallowPLRNN
from mmplrnn._data.trials import Trials
from mmplrnn._inference import smoother
from mmplrnn._inference.filtering import Reading, corrected
from mmplrnn._inference.prediction import recycled_normal, stepper
from mmplrnn._linalg import kernels, tridiagonal
from mmplrnn._linalg.unrolling import LARGEST_UNROLLED, N_LANES, Unrolled
from mmplrnn._training import gauss_newton, wide
from mmplrnn.decoders import Gaussian


def assert_agree(tuned, plain, *arrays):
    """Both work in place, each on its own copies. Returns what the plain one made of them."""
    ours, theirs = ([one.copy() for one in arrays] for _ in range(2))
    tuned(*ours)
    plain(*theirs)
    for found, wanted in zip(ours, theirs):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)
    assert not all(map(np.array_equal, theirs, arrays))
    return theirs


@pytest.mark.parametrize("size", [1, 2, 3, 7, 8, 9, 15, 16, 17, 33])
@pytest.mark.parametrize("n_steps", [1, 2, 9])
def test_the_smoothers_sweeps(size, n_steps):
    def check(twin, large, *arrays):
        return assert_agree(twin if size <= LARGEST_UNROLLED else large, twin.__wrapped__, *arrays)

    rng = np.random.default_rng(size)
    lower = rng.normal(0, 1 / np.sqrt(size), (n_steps, size, size))
    diagonal, later = np.tile(2 * np.eye(size), (n_steps, 1, 1)), 1.0 * (np.arange(n_steps) % 5 > 0)
    if n_steps > 1:
        precision = np.cov(rng.normal(size=(size, 3 * size))).reshape(1, size, size)
        lower, _, _, diagonal = check(
            smoother._link, tridiagonal.link_large, lower, precision, later, diagonal
        )
    root = check(tridiagonal._factor, tridiagonal.factor_large, diagonal, lower)
    check(tridiagonal._forward, tridiagonal.forward_large, *root, rng.normal(size=(n_steps, size)))
    check(tridiagonal._backward, tridiagonal.backward_large, *root, rng.normal(size=(n_steps, size)))
    check(
        tridiagonal._selected_inverse, tridiagonal.selected_inverse_large, *root, *np.ones((2, *lower.shape))
    )


@pytest.mark.parametrize("size", [1, 3, 7])
def test_the_gradient_of_a_chain(size):
    rng = np.random.default_rng(size)
    weighted, jacobian = rng.normal(size=(9, size)), rng.normal(size=(9, size, size))
    later = 1.0 * (np.arange(9) % 5 > 0)
    assert_agree(smoother._carry_back, smoother._carry_back.__wrapped__, weighted, jacobian, later, -weighted)


@pytest.mark.parametrize("size, n_parameters", [(1, 3), (3, 16), (4, 70), (8, 33)])
def test_the_filtered_curvature(size, n_parameters, monkeypatch):
    rng, trials = np.random.default_rng(size), Trials({}, np.zeros((60, 0)), (25, 1, 34))
    prior = smoother.Prior(np.zeros(size), np.eye(size) / gauss_newton.FIRST_VARIANCE)
    chain = smoother.Chain(np.full(size, 0.01), trials.first, prior)
    jacobian, sensitivity = (rng.normal(0, 0.5, (60, size, width)) for width in (size, n_parameters))
    jacobian[trials.first], sensitivity[trials.first] = 0, 0
    seen = rng.normal(size=(60, size, 2)) * (rng.random((60, 1, 1)) < 0.7)  # low rank, and gaps
    information = seen @ seen.transpose(0, 2, 1)
    local = gauss_newton._Local(
        jacobian, None, information, None, chain.factor(jacobian.copy(), information.copy())
    )
    objective = gauss_newton._JointObjective({}, trials, chain)

    tuned = objective.schur(local, sensitivity.copy())
    monkeypatch.setattr(gauss_newton, "_gains", gauss_newton._gains.__wrapped__)
    half_plain = objective.schur(local, sensitivity.copy())
    monkeypatch.setattr(gauss_newton, "LARGEST_FILTERED", 0)
    plain = objective.schur(local, sensitivity.copy())
    for found in (tuned, half_plain):
        np.testing.assert_allclose(found, plain, atol=1e-4 * np.abs(plain).max())


@pytest.mark.parametrize("size, n_hidden, n_inputs", [(1, 0, 0), (3, 5, 2), (9, 7, 1), (26, 8, 0)])
def test_the_gradient_of_teacher_forcing(size, n_hidden, n_inputs, monkeypatch):
    rng = np.random.default_rng(size)
    lesson = rng.normal(size=(40, size)), rng.normal(size=(40, n_inputs)), 1 + rng.random(size), 6
    outer = np.float32(rng.normal(0, 0.1, (size, n_hidden + size + 1 + n_inputs)))
    inner = np.float32(rng.normal(size=(n_hidden, size + 1)))
    arguments = outer, inner, np.arange(N_LANES), rng.normal(0, 0.1, (size, N_LANES)), 0.2, 0.5

    teacher = wide.Teacher(*lesson)
    teacher.gradient(-outer, inner, np.arange(N_LANES)[::-1], *arguments[3:])  # must leave no trace
    tuned = teacher.gradient(*arguments)
    monkeypatch.setattr(Unrolled, "bound", lambda self, *arrays: partial(self.__wrapped__, *arrays))
    for found, wanted in zip(tuned, wide.Teacher(*lesson).gradient(*arguments)):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("size, n_hidden", [(1, 0), (2, 1), (3, 17), (8, 40), (17, 3), (33, 16)])
def test_runs_follow_single_steps(size, n_hidden):
    rng = np.random.default_rng(size)
    A, W, W1, W2, b, h, F = (
        rng.normal(0, 0.1, shape)
        for shape in (
            (size, size),
            (size, size),
            (size, n_hidden),
            (n_hidden, size),
            n_hidden,
            size,
            (size, 2),
        )
    )
    inputs = rng.normal(size=(30, 2))
    for dynamics in (ShallowPLRNN(A, W1, W2, b, h, F), PLRNN(A.diagonal(), W - np.diag(W.diagonal()), h, F)):
        run = dynamics.simulate(30, rng.normal(size=size), inputs)
        np.testing.assert_allclose(run[1:], dynamics.step(run[:-1], inputs[1:]), atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 5, 15), (13, 33, 16), (6, 9, 50), (3, 70, 64)])
def test_products_in_single_precision(shape):
    rng, (height, depth, width) = np.random.default_rng(0), shape
    left, right = (np.float32(rng.normal(size=size)) for size in ((height, depth), (depth, width)))
    kernels.product(left, right, out := np.empty((height, width), np.float32))
    np.testing.assert_allclose(out, left @ right, atol=1e-4)
    first, second = (np.float32(rng.normal(size=(4, rows + 2, depth)))[:, 1:-1] for rows in (height, width))
    plain = np.einsum("tib,tjb->ij", first, second)
    np.testing.assert_allclose(kernels.summed_products(first, second), plain, atol=1e-4)


@pytest.mark.parametrize("size, n_hidden, rank", [(1, 1, 1), (3, 40, 3), (20, 12, 2), (9, 6, 0)])
@pytest.mark.parametrize("shape", [(1,), (33,), (5, 13)])
def test_many_steps_at_once(size, n_hidden, rank, shape):
    normal = np.random.default_rng(size).standard_normal
    W1, W2 = normal((size, rank)) @ normal((rank, n_hidden)), np.resize(normal((5, size)), (n_hidden, size))
    W1 *= np.geomspace(1e-12, 1e6, size)[:, None]  # a faint state must not be lost beside a loud one
    states, inputs = normal((*shape, size)), normal((shape[-1], 2))
    shallow = ShallowPLRNN(0 * np.eye(size), W1, W2, normal(n_hidden), np.zeros(size), np.zeros((size, 2)))
    papers = PLRNN(normal(size), normal((size, size)) * (1 - np.eye(size)), normal(size), normal((size, 2)))
    for dynamics in (shallow, papers):
        plain = dynamics.step(states, inputs)
        assert (
            np.abs(stepper(dynamics)(states, inputs) - plain)
            <= 1e-10 * np.abs(plain).reshape(-1, size).max(0)
        ).all()


@pytest.mark.parametrize("size, widths", [(1, [1]), (2, [7]), (7, [7]), (30, [3, 2])])
@pytest.mark.parametrize("noise", [1, 1e-8])
def test_kalmans_rule(size, widths, noise):
    class General(Gaussian):
        pass

    def readings(family):
        rng = np.random.default_rng(0)
        for width in widths:
            one, y = family(), rng.uniform(1, 2, (1, width))
            one.rectified, one.knees, y[0, 2:3] = False, 1.0 * (np.arange(width) % 2), np.nan
            one.weights, one.offset = rng.normal(size=(width, size)), rng.normal(size=width)
            one.shape = np.log(noise) + rng.normal(size=(1, width))
            yield Reading(one, y)

    root = np.random.default_rng(1).normal(size=(size, size + 1))
    tuned, plain = (corrected(np.ones(size), root @ root.T, [*readings(one)]) for one in (Gaussian, General))
    for found, wanted in zip(tuned, plain):
        np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())
    assert np.linalg.eigvalsh(tuned[1]).min() > 0


def test_recycled_draws_make_a_random_walk_of_the_right_width():
    normal = recycled_normal(np.random.default_rng(0))
    ends = sum(normal((2000, 3)) for _ in range(50)) / np.sqrt(50)
    np.testing.assert_allclose(np.cov(ends.T), np.eye(3), atol=0.1)

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmplrnn._data.trials import Trials


SATURATION = 3  # of a hidden unit, whose level starts with a standard deviation of one


class Course(NamedTuple):
    """The `columns` (T, N) of the `trials`, and their `states` (T, M) under a filter with this `decay` and `gain`.

    `root` (N, N) is that of the noise's covariance, and `spread` (M,) says how much each state matters.
    """

    columns: np.ndarray
    trials: Trials
    settled: np.ndarray
    states: np.ndarray
    decay: np.ndarray
    gain: np.ndarray
    root: np.ndarray
    spread: np.ndarray


class Networks(NamedTuple):
    """For each of C folds: `linear` (M + K + 1, N), `planes` (M + 1, H), `pushes` (H, N) and the log `noise` (1, N).

    All but the planes are in units of the course's `root`.
    """

    linear: np.ndarray
    planes: np.ndarray
    pushes: np.ndarray
    noise: np.ndarray


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


def _turned(array: np.ndarray) -> np.ndarray:
    return _single(array.swapaxes(-1, -2))


class Rollouts:
    """Runs of the `networks` that follow the `origins` (C, B), under standard normal `shocks` (leads, C, B, N)."""

    def __init__(self, course: Course, networks: Networks, origins: np.ndarray, shocks: np.ndarray) -> None:
        size, width = course.gain.shape[1], course.columns.shape[1]
        linear = _single(networks.linear @ course.root)
        self.root, self.decay, self.gain = map(_single, (course.root, course.decay, course.gain[:width]))
        self.planes, self.linear, self.pushes = networks.planes[:, :size], linear[:, :size], networks.pushes @ self.root
        inputs = course.trials.inputs[origins + 1 + np.arange(len(shocks))[:, None, None]]
        self.given = _single(np.concatenate([inputs, np.ones((*inputs.shape[:3], 1))], axis=3))
        self.noise = np.exp(networks.noise) * shocks
        self.values = self.noise @ self.root + self.given @ linear[:, size:]
        self.states = np.empty((len(shocks) + 1, *origins.shape, size), np.float32)
        self.hidden = np.empty((*shocks.shape[:3], self.planes.shape[2]), np.float32)
        self.states[0] = course.states[origins]
        self.states[1:] = self.given[..., :-1] @ _single(course.gain[width:]) if inputs.size else 0
        for now, after, hidden, values in zip(self.states, self.states[1:], self.hidden, self.values):
            values += now @ self.linear
            if hidden.size:
                np.clip(now @ self.planes + networks.planes[:, size:], 0, SATURATION, out=hidden)
                values += hidden @ self.pushes
            after += now @ self.decay
            after += np.dot(values.reshape(-1, width), self.gain).reshape(after.shape)

    def gradient(self, slopes: np.ndarray, fading: float = 1.0) -> Networks:
        """That of a loss with these `slopes` in the `values`. Each step passes on this share of what follows."""
        gain, decay, linear, planes, pushes = map(_turned, (self.gain, self.decay, self.linear, self.planes, self.pushes))
        slopes, passed = slopes.copy(), _single((0 < self.hidden) & (self.hidden < SATURATION))
        adjoint = np.zeros_like(self.states[0])
        for slope, levels in zip(slopes[::-1], passed[::-1]):
            slope += adjoint @ gain
            adjoint = adjoint @ decay + _product(slope, linear)
            if levels.size:
                levels *= _product(slope, pushes)
                adjoint += levels @ planes
            adjoint *= fading
        slopes = slopes @ self.root.T
        sizes = np.sqrt(np.einsum("tcbn,tcbn->cb", slopes, slopes))[..., None]
        shares = np.minimum(WILD * np.median(sizes, axis=1, keepdims=True) / (sizes + 1e-30), 1)
        slopes, passed, states = slopes * shares, passed * shares, self.states[:-1]
        return Networks(
            np.concatenate([_summed(states, slopes), _summed(self.given, slopes)], axis=1),
            np.concatenate([_summed(states, passed), _summed(self.given[..., -1:], passed)], axis=1),
            _summed(self.hidden, slopes),
            (self.noise * slopes).sum((0, 2))[:, None],
        )


WILD = 5


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, which NumPy is slow at if they share one entry."""
    return left * right if left.shape[-1] == 1 else left @ right


def _summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left.swapaxes(2, 3) @ right).sum(0)


N_DRAWS = 4  # runs from each origin


def crps(draws: np.ndarray, came: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unbiased score of `draws` (..., D, B, N) of what `came` (..., B, N), and its slope in each draw, times D."""
    misses = draws - came[..., None, :, :]
    slopes = np.sign(misses)
    for shift in range(1, draws.shape[-3]):
        slopes -= np.sign(draws - np.roll(draws, shift, axis=-3)) / (draws.shape[-3] - 1)
    return (slopes * misses).mean(-3), slopes


def _scored(
    course: Course, networks: Networks, origins: np.ndarray, n_leads: int, rng: np.random.Generator
) -> tuple[Rollouts, np.ndarray, np.ndarray]:
    """Runs from the `origins` (C, B), their mean scores (leads, C), and the slopes."""
    came = _single(course.columns[origins + 1 + np.arange(n_leads)[:, None, None]])
    shocks = rng.standard_normal((n_leads, len(origins), N_DRAWS * origins.shape[1], came.shape[3]), np.float32)
    runs = Rollouts(course, networks, np.tile(origins, N_DRAWS), shocks)
    scores, slopes = crps(runs.values.reshape(*came.shape[:2], N_DRAWS, *came.shape[2:]), came)
    return runs, scores.mean((2, 3)), slopes.reshape(shocks.shape)


N_ORIGINS, N_TESTED = 16, 128  # of each fold, in one update and in one test
RATES = Networks(0.003, 0.01, 0.01, 0.03)  # type: ignore[arg-type]
MOMENTUM, MEMORY = 0.9, 0.99  # of Adam's gradients, and of their squares
AVERAGING = 0.02  # the newest weights' share in those that are tested
DECAY = 0.3  # of the hidden units' weights, in rates
FADING = 0.95  # of the gradient with each step back, which chaos would otherwise blow up
N_BETWEEN = 25  # updates between two tests
PATIENCE = 100  # updates without progress, beyond half of those so far


class Trained(NamedTuple):
    """The best `networks`, and their held-out `scores` (leads, C)."""

    networks: Networks
    scores: np.ndarray


def train(
    course: Course,
    networks: Networks,
    learning: Sequence[str],
    origins: Sequence[tuple[np.ndarray, np.ndarray]],
    n_leads: int,
    n_updates: int,
    rng: np.random.Generator,
) -> Trained:
    """Train the parts that are `learning`. Each fold has `origins` to learn from, and others that say when to stop."""
    tested = np.array([held[np.linspace(0, len(held) - 1, N_TESTED).astype(int)] for _, held in origins])

    def test(networks: Networks) -> Trained:
        return Trained(networks, _scored(course, networks, tested, n_leads, np.random.default_rng(0))[1])

    best = first = test(networks := Networks(*map(_single, networks)))
    average, least, n_best, typical = networks, 1.0, 0, first.scores.mean(1)
    reach = np.r_[course.spread * np.sqrt(len(course.spread)), 1][:, None]
    rates = [_single(rate * (name in learning) * (reach if name == "planes" else 1)) for name, rate in RATES._asdict().items()]
    means, powers = [0 * one for one in networks], [0 * one for one in networks]
    for number in range(1, n_updates + 1):
        starts = np.array([rng.choice(own, N_ORIGINS) for own, _ in origins])
        runs, scores, slopes = _scored(course, networks, starts, n_leads, rng)
        typical += AVERAGING * (scores.mean(1) - typical)
        gradient = runs.gradient(slopes * (typical.min() / typical)[:, None, None, None], FADING)
        length = np.sqrt(sum((one**2).sum((1, 2), keepdims=True) for one in gradient))
        if not np.isfinite(length).all():
            break
        share = min(number * (1 - MOMENTUM) / 2, 1, 2 * (1 - number / (n_updates + 1)))
        moved = []
        for name, part, slope, rate, mean, power in zip(networks._fields, networks, gradient, rates, means, powers):
            mean += (1 - MOMENTUM) * (slope / length - mean)
            power += (1 - MEMORY) * ((slope / length) ** 2 - power)
            step = mean / (np.sqrt(power / (1 - MEMORY**number)) + 1e-7) + DECAY * part * (name in ("planes", "pushes"))
            moved.append(part - share * rate * step)
        networks, newest = Networks(*moved), max(AVERAGING, 5 / (number + 5))
        average = Networks(*(old + newest * (new - old) for old, new in zip(average, networks)))
        if number % N_BETWEEN == 0:
            if (loss := np.mean((tried := test(average)).scores.mean(1) / first.scores.mean(1))) < least:
                best, least, n_best = tried, loss, number
            elif number >= 1.5 * n_best + PATIENCE:
                break
    LOG.append((round(float(least), 3), n_best))
    return best


LOG = []

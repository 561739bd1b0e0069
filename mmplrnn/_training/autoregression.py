from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from mmplrnn._data.trials import Trials
from mmplrnn._training.embedding import TrainingData, principal_axes, principal_components, smooth, standardised
from mmplrnn._training.refinement import MOST_STEPS, linear_map


MOST_CHANNELS = 32  # principal components stand in for more; what lies beyond counts as observation noise


def working_columns(data: TrainingData) -> tuple[np.ndarray, np.ndarray]:
    """(T, N) every modality on the scale of its predictors, with local averages in its gaps, and where those are."""
    parts = []
    for name, decoder in data.decoders.items():
        columns = standardised(decoder, data.trials.values[name], linked=True)
        parts.append(columns[:, :-1] if decoder.kind == "labels" else columns)  # the last class follows from the rest
    gaps = np.isnan(columns := np.hstack(parts))
    if gaps.any():
        columns[gaps] = smooth(columns, data.trials, max(data.time_scale / 3, 1))[gaps]
    if columns.shape[1] <= MOST_CHANNELS:
        return columns, gaps
    components = principal_components(columns, MOST_CHANNELS)[0]
    return components, np.broadcast_to(gaps.mean(1, keepdims=True) > 0.5, components.shape)


LONGEST_LAG = 400  # steps: a year of days, or a week of half hours
PASTS_PER_TRIAL = 3  # at least, so that most steps have their whole past in the trial
N_OWN_WEIGHTS, N_OTHER_WEIGHTS = 64, 96  # for a channel's own past, and for that of all others together


def lag_bins(n_bins: int, n_lags: int) -> np.ndarray:
    """The edges of up to `n_bins` bins of lags: single ones at first, and then ever wider."""
    n_bins = min(n_bins, n_lags)
    n_single = max(2 * n_bins // 3, 1)
    return np.unique(np.r_[:n_single, np.geomspace(n_single, n_lags, n_bins - n_single + 1).round()]).astype(int)


class Pasts:
    """The `columns` (T, N) and the inputs of the `trials`, with zeros before and after each, to regress on."""

    def __init__(self, columns: np.ndarray, trials: Trials) -> None:
        self.columns, self.trials = columns, trials
        self.n_lags = int(np.clip(max(trials.lengths) // PASTS_PER_TRIAL, 1, LONGEST_LAG))
        self.places = np.arange(len(trials)) + 2 * self.n_lags * np.cumsum(trials.first) + 1
        self.series = np.zeros((self.places[-1] + self.n_lags + 2, columns.shape[1] + trials.inputs.shape[1]))
        self.series[self.places] = np.c_[columns, trials.inputs]
        later = np.flatnonzero(~trials.first)
        self.rows = np.sort(np.random.default_rng(0).permutation(later)[:MOST_STEPS])
        self.own = lag_bins(N_OWN_WEIGHTS, self.n_lags)
        n_others = max(self.series.shape[1] - 1, 1)
        self.other = lag_bins(int(np.clip(N_OTHER_WEIGHTS // n_others, 2, N_OWN_WEIGHTS)), self.n_lags)

    @cached_property
    def known(self) -> np.ndarray:
        """What is known before the next step is seen: the channels so far, and the inputs up to that step."""
        width = self.columns.shape[1]
        return np.c_[self.series[:, :width], np.roll(self.series[:, width:], -1, axis=0)]

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.known.cumsum(0)

    def _sums(self, edges: np.ndarray, channels: np.ndarray) -> np.ndarray:
        totals = self._totals[:, channels][self.places[self.rows, None] - 1 - edges]
        return -np.diff(totals, axis=1).swapaxes(1, 2).reshape(len(self.rows), -1)

    def _others(self, channel: int) -> np.ndarray:
        return np.delete(np.arange(self.series.shape[1]), channel)

    def design(self, channel: int) -> np.ndarray:
        """(rows, P) the sums in each bin before the `rows`: of one `channel`, and then of each other."""
        return np.c_[self._sums(self.own, np.array([channel])), self._sums(self.other, self._others(channel))]

    def by_lag(self, channel: int, weights: np.ndarray) -> np.ndarray:
        """(lags, N + K) the weight of each lag, from the `weights` of the `design`, and of any further columns."""
        others, n_own, n_each = self._others(channel), len(self.own) - 1, len(self.other) - 1
        result = np.zeros((self.n_lags, len(others) + 1))
        result[:, channel] = weights[:n_own].repeat(np.diff(self.own))
        rest = weights[n_own : n_own + n_each * len(others)].reshape(-1, n_each)
        result[:, others] = rest.repeat(np.diff(self.other), axis=1).T
        return result


MEMORIES = (1, 4, 16, 64)  # steps, over which weights fade


def lag_priors(edges: np.ndarray) -> dict[str, list[np.ndarray]]:
    """Covariances of the weights of these bins, by kind, for each of the `MEMORIES`."""
    widths, lags = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
    change = (np.eye(len(lags)) - np.eye(len(lags), k=-1))[:, :-1] / widths[:, None]
    priors: dict[str, list[np.ndarray]] = {"rough": [], "smooth": [], "rough changes": [], "smooth changes": []}
    for memory in MEMORIES:
        fading = np.exp(-lags / memory)
        rough, smooth = np.diag(fading / widths) / memory, np.minimum.outer(fading, fading)
        priors["rough"].append(rough)
        priors["smooth"].append(smooth / memory**2)
        priors["rough changes"].append(change @ rough[:-1, :-1] @ change.T)
        priors["smooth changes"].append(change @ smooth[:-1, :-1] @ change.T)
    return priors


def _priors(pasts: Pasts, n_waves: int) -> tuple[np.ndarray, np.ndarray]:
    """All covariances (Q, P, P) of one channel's weights, and which (Q,) of them keep a unit root."""
    own, other = lag_priors(pasts.own), lag_priors(pasts.other)
    n_others, n_inputs = pasts.columns.shape[1] - 1, pasts.trials.inputs.shape[1]
    blocks = [
        own["rough changes"] + own["smooth changes"] + own["rough"] + own["smooth"],
        [np.kron(np.eye(n_others), one) / (10 * n_others) for one in other["rough"] + other["rough changes"] if n_others],
        [np.kron(np.eye(n_inputs), one) for one in other["rough"] + other["smooth"] if n_inputs],
        [np.eye(1)],
        *([np.eye(2)] for _ in range(n_waves // 2)),
    ]
    blanks = [0 * block[0] if block else np.zeros((0, 0)) for block in blocks]
    priors = [block_diag(*blanks[:k], one, *blanks[k + 1 :]) for k, block in enumerate(blocks) for one in block]
    place = np.arange(len(priors)) // (2 * len(MEMORIES))
    return np.array(priors), place != 1


TEMPERATURE = 2  # real series are no exact autoregressions, so each step counts for half
JITTER = 1e-7  # of a channel's variance: noise that is taken to be there, so that smooth data have finite weights
FIRST_SIZE = 0.1  # of each prior
LARGEST_CHANGE = 10  # of a size, in one iteration


class Regression(NamedTuple):
    """The sums of a regression: its `gram` (P, P), `moment` (P,), the target's `square`, and the `count` of rows."""

    gram: np.ndarray
    moment: np.ndarray
    square: float
    count: float

    @classmethod
    def of(cls, design: np.ndarray, y: np.ndarray, shares: np.ndarray) -> "Regression":
        shares = shares / TEMPERATURE
        scaled, count = design * np.sqrt(shares[:, None]), shares.sum()
        gram = scaled.T @ scaled + JITTER * count * np.eye(design.shape[1])
        return cls(gram, (shares * y) @ design, shares @ y**2 + JITTER * count, count)

    def solved(self, prior: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
        """The posterior mean (P,) under a `prior` covariance and this `noise` variance, and the log evidence."""
        system = self.gram @ prior / noise + np.eye(len(prior))
        weights = prior @ np.linalg.solve(system, self.moment) / noise
        misfit = (self.square - weights @ self.moment) / noise
        return weights, -float(np.linalg.slogdet(system)[1] + self.count * np.log(noise) + misfit) / 2


def mackay_step(
    regressions: Sequence[Regression], priors: np.ndarray, sizes: np.ndarray, noises: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Better `sizes` (Q,) of the `priors` (Q, P, P) that the `regressions` share, and a noise for each."""
    prior = np.tensordot(sizes, priors, 1)
    found, expected, left = np.zeros_like(prior), np.zeros_like(prior), []
    for (gram, moment, square, count), noise in zip(regressions, noises):
        inverse = np.linalg.inv(gram @ prior + noise * np.eye(len(prior)))
        pull, spread = inverse @ moment, inverse @ gram
        found, expected, weights = found + np.outer(pull, pull), expected + spread, prior @ pull
        error = square - 2 * weights @ moment + weights @ gram @ weights
        left.append(max(error / max(count - np.vdot(prior, spread), 1), JITTER))
    change = np.tensordot(priors, found) / np.maximum(np.tensordot(priors, expected), 1e-300)
    return sizes * change.clip(1 / LARGEST_CHANGE, LARGEST_CHANGE), np.array(left)


N_ITERATIONS = 7  # of MacKay's rule, before and after the rows are weighted
TAIL_DOF = 4  # of the Student's t that weights the rows
UNIT_ROOT_ODDS = 2  # nats; a random walk's own evidence points back to its mean by about as much


class Autoregression(NamedTuple):
    """The `weights` (lags, N + K, N) of the `pasts`, and how far each of their rows has a whole past: its `share`.

    `predictions` (1 + folds, rows, N) come from all rows, and then from those outside each fold.
    """

    pasts: Pasts
    weights: np.ndarray
    predictions: np.ndarray
    shares: np.ndarray


def autoregression(
    columns: np.ndarray, trials: Trials, waves: np.ndarray, folds: Sequence[np.ndarray] = ()
) -> Autoregression:
    """That of `columns` (T, N) on their past, the inputs and the `waves` (T, S). `folds` (T,) mark steps to hold out."""
    pasts = Pasts(columns, trials)
    rows, channels = pasts.rows, range(columns.shape[1])
    priors, keeps_root = _priors(pasts, waves.shape[1])
    changes = columns[rows] - columns[rows - 1]
    families = [priors, priors[keeps_root]]
    states = [(np.full(len(one), FIRST_SIZE), changes.var(0) / 3 + JITTER) for one in families]

    def design(channel: int) -> np.ndarray:
        return np.c_[pasts.design(channel), np.ones(len(rows)), waves[rows]]

    def averaged(channel: int, regression: Regression) -> np.ndarray:
        (free, evidence), (rooted, root_evidence) = (
            regression.solved(np.tensordot(sizes, own, 1), noises[channel]) for own, (sizes, noises) in zip(families, states)
        )
        return free + expit(root_evidence - evidence + UNIT_ROOT_ODDS) * (rooted - free)

    counted = 1.0 * (trials.position[rows] >= min(20, pasts.n_lags // PASTS_PER_TRIAL))
    for last in (False, True):
        regressions = [Regression.of(design(k), changes[:, k], counted) for k in channels]
        for _ in range(N_ITERATIONS):
            states = [mackay_step(regressions, own, *state) for own, state in zip(families, states)]
        weights = np.zeros((pasts.n_lags, pasts.series.shape[1], len(channels)))
        predictions = np.zeros((1 + last * len(folds), *changes.shape))
        for k, whole in enumerate(regressions):
            own = design(k)
            held = [fold[rows] for fold in folds if last]
            parts = [Regression.of(own[one], changes[one, k], counted[one]) for one in held]
            rests = [Regression(*(a - b for a, b in zip(whole, part))) for part in parts]
            found = np.array([averaged(k, one) for one in (whole, *rests)])
            weights[..., k], predictions[..., k] = pasts.by_lag(k, found[0]), found @ own.T
        weights[0, channels, channels] += 1
        noises = states[0][1]
        unknown = np.r_[np.cumsum((weights[::-1] ** 2).sum(1) @ (1 / noises))[::-1] / len(channels), 0]
        shares = 1 / (1 + unknown[np.minimum(trials.position[rows], pasts.n_lags)])
        robust = (TAIL_DOF + 1) / (TAIL_DOF + np.mean((changes - predictions[0]) ** 2 / noises, axis=1))
        counted = shares * robust / robust.mean()
    return Autoregression(pasts, weights, columns[rows - 1] + predictions, shares)


MOST_FORECASTS = 512  # leads times channels
N_RECENT = 8  # steps of the past that hidden units get to see
EMPHASIS = 10  # on the present and the next step, which must not get lost
FAINT = 1e-5  # of the strongest direction
SLOWEST_MEMORY = 0.998  # as an eigenvalue; a slower one would never forget how a trial began


def forecasts(fit: Autoregression, steps: np.ndarray, n_leads: int) -> np.ndarray:
    """(steps, leads, N) what the past up to each of the `steps` adds to the `fit`'s forecasts."""
    pasts, (n_lags, width, size) = fit.pasts, fit.weights.shape
    shocks = pasts.series.copy()
    for lag, weights in enumerate(fit.weights, 1):
        shocks[lag:, :size] -= pasts.known[:-lag] @ weights
    responses = np.zeros((n_leads, width, size))
    responses[0, :size], responses[:n_lags, size:] = np.eye(size), fit.weights[:n_leads, size:]
    for lead in range(1, n_leads):
        recent = responses[max(lead - n_lags, 0) : lead][::-1]
        responses[lead] += np.tensordot(recent, fit.weights[:lead, :size], ((0, 2), (0, 1)))
    ahead = pasts.places[steps, None] + 1 + np.arange(n_leads)
    coming, result = shocks[ahead], pasts.series[ahead, :size]
    for lead in range(n_leads):
        result[:, lead] -= np.tensordot(coming[:, : lead + 1], responses[lead::-1])
    return result


class Summary(NamedTuple):
    """White components (rows, R) of what is known `before` and `after` each row, and their `spread` (R,)."""

    before: np.ndarray
    after: np.ndarray
    spread: np.ndarray


def n_forecast_leads(fit: Autoregression, horizon: int) -> int:
    return min(horizon, fit.pasts.n_lags, MOST_FORECASTS // fit.weights.shape[1] + 1)


def summary(fit: Autoregression, horizon: int, past_weight: float) -> Summary:
    """That of the `fit`'s forecasts up to a `horizon`, and of the recent past with this weight."""
    pasts, size = fit.pasts, fit.weights.shape[2]
    steps, places = np.unique(np.r_[pasts.rows - 1, pasts.rows], return_inverse=True)
    lags = np.arange(min(N_RECENT, pasts.n_lags))
    past = pasts.series[pasts.places[steps, None] - lags] * past_weight * np.exp(-2 * lags / N_RECENT)[:, None]
    future = forecasts(fit, steps, n_forecast_leads(fit, horizon))
    past[:, 0, :size] *= EMPHASIS
    future[:, 0] *= EMPHASIS
    before, after = np.split(np.c_[future.reshape(len(steps), -1), past.reshape(len(steps), -1)][places], 2)
    power, axes = principal_axes(after * np.sqrt(fit.shares[:, None] / fit.shares.mean()))
    kept = power > FAINT**2 * power[0]
    axes = axes[:, kept] / np.sqrt(power[kept])
    return Summary(before @ axes, after @ axes, np.sqrt(power[kept] / power[0]))


def weighted_fit(design: np.ndarray, targets: np.ndarray, shares: np.ndarray) -> np.ndarray:
    root = np.sqrt(shares[:, None])
    return np.linalg.lstsq(design * root, targets * root, rcond=JITTER)[0]


class Memory(NamedTuple):
    """A filter, m[t] = m[t - 1] `decay` + (channels, inputs)[t] `gain`, and its `states` (T, M) on the data."""

    decay: np.ndarray
    gain: np.ndarray
    states: np.ndarray


def memory(fit: Autoregression, found: Summary, size: int) -> Memory:
    """The filter that best keeps up the first `size` components of a summary."""
    pasts = fit.pasts
    series, size = pasts.series[pasts.places], min(size, len(found.spread))
    design = np.c_[found.before[:, :size], series[pasts.rows]]
    decay, gain = np.split(weighted_fit(design, found.after[:, :size], fit.shares), [size])
    decay *= SLOWEST_MEMORY / max(np.abs(np.linalg.eigvals(decay)).max(), SLOWEST_MEMORY)
    dynamics = linear_map(decay.T, np.zeros(size), np.zeros((size, 0)))
    states = [dynamics._run(drive[0], drive) for drive in pasts.trials.split(series @ gain)]
    return Memory(decay, gain, np.vstack(states))

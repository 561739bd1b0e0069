from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from mmplrnn._data.trials import Trials
from mmplrnn._inference.smoother import Prior, StateSpaceModel, diffuse_prior
from mmplrnn._training.autoregression import (
    JITTER,
    Autoregression,
    Memory,
    Summary,
    autoregression,
    memory,
    summary,
    weighted_fit,
    working_columns,
)
from mmplrnn._training.embedding import TrainingData
from mmplrnn._training.refinement import (
    ShallowTrainer,
    assemble,
    fit_decoders,
    linear_map,
    refine,
    regress_decoders,
    regress_map,
    smoothed_states,
    with_residual_noise,
)
from mmplrnn._training.rollouts import LOG, SATURATION, Course, Networks, Trained, train
from mmplrnn._training.scores import N_FOLDS, held_out
from mmplrnn._training.seasons import season_states
from mmplrnn._training.trainer import FitResult, Fold
from mmplrnn.decoders import Gaussian
from mmplrnn.dynamics._shallow import ShallowPLRNN, model_average


WHOLE_PAST = 0.8


class LinearPart:
    """The autoregression of the `columns` (T, N), on all the `trials` and outside each of the `folds` (T,)."""

    def __init__(self, columns: np.ndarray, trials: Trials, periods: Sequence[float], folds: Sequence[np.ndarray]) -> None:
        self.columns, self.trials = columns, trials
        self.waves, self.rotation = season_states(columns, trials, periods)
        self.fit = autoregression(columns, trials, self.waves, folds)
        wanting = trials.position[self.fit.pasts.rows][self.fit.shares < WHOLE_PAST].max(initial=0)
        self.settled = trials.position > min(wanting, max(trials.lengths) // 8)

    def nested(self, found: Summary, size: int) -> tuple[Course, Networks]:
        """The same on a memory of this `size`, as networks without hidden units: that of all steps, and one a fold."""
        fit, rows, n_waves = self.fit, self.fit.pasts.rows, len(self.rotation)
        decay, gain, states = memory(fit, found, size)
        states = np.c_[states, self.waves]
        design = np.c_[states[rows - 1], self.trials.inputs[rows], np.ones(len(rows))]
        linear = np.array(np.hsplit(weighted_fit(design, np.hstack(list(fit.predictions)), fit.shares), len(fit.predictions)))
        errors = self.columns[rows] - design @ linear[0]
        power, axes = np.linalg.eigh((errors.T * fit.shares) @ errors / fit.shares.sum())
        root = axes * np.sqrt(np.maximum(power, JITTER)) @ axes.T
        spread = np.r_[found.spread[: len(decay)], np.full(n_waves, 1 / np.sqrt(n_waves + 1))]
        course = Course(
            self.columns,
            self.trials,
            self.settled,
            states,
            block_diag(decay, self.rotation),
            np.pad(gain, ((0, 0), (0, n_waves))),
            root,
            spread / np.linalg.norm(spread),
        )
        count, width = len(linear), len(root)
        blanks = [np.zeros((count, *shape)) for shape in ((len(spread) + 1, 0), (0, width), (1, width))]
        return course, stabilised(course, Networks(linear @ np.linalg.inv(root), *blanks))


LARGEST_RADIUS = 1 - 1e-6  # lets a trend go on, yet leaves the map a fixed point


def stabilised(course: Course, networks: Networks) -> Networks:
    """The `networks`, with the eigenvalues of their linear parts moved in where they are too large."""
    linear, own = networks.linear.astype(float), np.flatnonzero(course.gain.any(0))
    decay, gain = course.decay[np.ix_(own, own)], course.root @ course.gain[: len(course.root), own]
    for weights in linear:
        for _ in range(2 * len(own)):
            values, vectors = np.linalg.eig(decay + weights[own] @ gain)
            if (radius := abs(value := values[k := np.abs(values).argmax()])) <= np.sqrt(LARGEST_RADIUS):
                break
            seen, move = gain @ vectors[:, k], value * (LARGEST_RADIUS / radius - 1)
            weights[own] += (1 + bool(value.imag)) * np.outer(vectors[:, k], move * seen.conj() / np.vdot(seen, seen)).real
    return networks._replace(linear=linear)


SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
NEGLIGIBLE = 0.005  # of the forecasts' squared error
NO_PAST = 0.01  # a weight that only fills up the states, once the forecasts are used up


def forecast_errors(course: Course, linear: np.ndarray, origins: np.ndarray, n_leads: int) -> np.ndarray:
    """(leads,) the mean squared errors of one `linear` part's forecasts."""
    states, errors = course.states[origins], []
    for steps in origins + 1 + np.arange(n_leads)[:, None]:
        inputs = course.trials.inputs[steps]
        values = np.c_[states, inputs, np.ones(len(steps))] @ linear @ course.root
        states = states @ course.decay + np.c_[values, inputs] @ course.gain
        errors.append(np.mean((values - course.columns[steps]) ** 2))
    return np.array(errors)


def smallest(part: LinearPart, origins: np.ndarray, n_leads: int) -> tuple[Course, Networks]:
    """The linear part, with the fewest states that forecast as well as any number."""
    found = summary(part.fit, n_leads, NO_PAST)
    options = [part.nested(found, size) for size in sorted({min(size, len(found.spread)) for size in SIZES})]
    some = origins[:: 1 + len(origins) // 500]
    costs = np.array([np.log(forecast_errors(course, own.linear[0], some, n_leads) + JITTER).mean() for course, own in options])
    return options[np.argmax(costs <= costs.min() + NEGLIGIBLE)]


N_HIDDEN = 32  # for each fold


def with_hidden_units(course: Course, networks: Networks, rng: np.random.Generator) -> Networks:
    """The same maps, with silent hidden units whose planes pass through random states."""
    count, size = len(networks.linear), len(course.spread)
    normals = rng.standard_normal((count, size, N_HIDDEN)) * course.spread[:, None]
    thresholds = np.einsum("chm,cmh->ch", rng.choice(course.states, (count, N_HIDDEN)), normals)
    planes = np.concatenate([normals, -thresholds[:, None]], axis=1)
    return networks._replace(planes=planes, pushes=np.zeros((count, N_HIDDEN, len(course.root))))


SURE = 1.0
LEAST_GAIN = 0.01


def clearly_better(new: Trained, old: Trained) -> bool:
    """Whether the folds agree that the `new` networks forecast better."""
    gains = np.log(old.scores.mean(0) / new.scores.mean(0))
    return len(gains) > 1 and gains.mean() > max(SURE * gains.std(ddof=1) / np.sqrt(len(gains)), LEAST_GAIN)


def as_plrnn(course: Course, networks: Networks, fold: int) -> ShallowPLRNN:
    """One `fold`'s network, on the states of the course followed by the channels. All its noise is in the dynamics."""
    linear, planes, pushes, noise = (one[fold].astype(float) for one in networks)
    size, width = len(course.decay), len(course.root)
    effect = course.root @ np.c_[course.gain[:width], np.eye(width)]  # of one unit of each push
    own, driven, constant = np.split(linear @ effect, [size, -1])
    normals, noise = np.pad(planes[:-1].T, ((0, 0), (0, width))), np.exp(noise).T * effect
    return ShallowPLRNN(
        A=(block_diag(course.decay, np.zeros((width, width))) + np.pad(own, ((0, width), (0, 0)))).T,
        W1=(np.r_[pushes, -pushes] @ effect).T,
        W2=np.r_[normals, normals],
        b=np.r_[planes[-1], planes[-1] - SATURATION],
        h=constant[0],
        F=(driven + np.pad(course.gain[width:], ((0, 0), (0, width)))).T,
        Sigma=noise.T @ noise,
    )


PADDING = 1e-4  # of the least noise of any channel; states without any would make the smoother's matrices singular
SEASON_DRIFT = 0.01  # of a season's variance, over the length of the recording
N_FREQUENCIES = 256


class Separation:
    """The noise of `dynamics` on a `course`, split between the states and the observations."""

    def __init__(self, course: Course, dynamics: ShallowPLRNN) -> None:
        self.course, width = course, len(course.root)
        states = np.c_[course.states, course.columns]
        now = np.flatnonzero(~course.trials.first)
        self.errors = np.zeros_like(course.columns)
        self.errors[now] = (states[now] - dynamics.step(states[now - 1], course.trials.inputs[now]))[:, -width:]
        self.errors[~course.settled] = 0
        active = dynamics._levels(states[:: 1 + len(states) // 2000]) > 0
        self.own = own = np.flatnonzero(course.gain.any(0))
        self.read = dynamics._jacobian(active.mean(0))[-width:, own]
        self.decay, self.gain = course.decay.T[np.ix_(own, own)], course.gain[:width, own].T
        self.cov = dynamics.Sigma[-width:, -width:]
        squares = np.mean(self.errors * np.linalg.solve(self.cov, self.errors.T).T, axis=1)[course.settled]
        self.volatility = max(np.median([one.mean() for one in np.array_split(squares, 1 + len(squares) // 40)]), 1)
        angles = np.r_[np.linspace(0, np.pi, N_FREQUENCIES), np.angle(np.linalg.eigvals(self.decay))]
        delays = np.exp(1j * angles)[:, None, None] * np.eye(len(own)) - self.decay
        whitening = np.eye(width) - self.read @ np.linalg.solve(delays, self.gain[None])
        precisions = whitening.conj().swapaxes(1, 2) @ np.linalg.solve(self.cov, whitening)
        self.precision = precisions[:N_FREQUENCIES].mean(0).real
        floors = 1 / np.einsum("fii->fi", precisions).real.max(0)
        self.floors = floors / np.linalg.eigvalsh(precisions * np.sqrt(np.outer(floors, floors))).max()

    def process_noise(self, share: float) -> np.ndarray:
        """Sigma, if that `share` of the floors is observation noise."""
        read, gain, cov, course = self.read, self.gain, self.cov, self.course
        A, left = self.decay + gain @ read, cov - np.diag(share * self.floors)
        unit = np.trace(cov)
        lost = unit * solve_discrete_are(A.T, read.T, _symmetric(gain @ cov @ gain.T) / unit, left / unit, s=gain @ cov / unit)
        left = _symmetric(left + read @ lost @ read.T)
        effect = np.pad(np.eye(len(cov)), ((len(course.decay), 0), (0, 0)))
        effect[self.own] = np.linalg.solve(left, (A @ lost @ read.T + gain @ cov).T).T
        drift = SEASON_DRIFT / len(course.trials) * np.r_[~course.gain.any(0), np.zeros(len(cov))]
        root = effect @ np.linalg.cholesky(left)
        return root @ root.T + np.diag(drift + PADDING * cov.diagonal().min())

    def signal(self, share: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean (T, N) and the covariance (N, N) of the channels without their observation noise."""
        noise, scores = share * self.floors, np.linalg.solve(self.cov, self.errors.T).T
        backward = linear_map(self.decay.T, np.zeros(len(self.own)), self.read[:0].T)
        later = [backward._run(0 * one[0], np.roll(one[::-1], 1, 0))[::-1] for one in self.course.trials.split(scores @ self.read)]
        mean = self.course.columns - noise * (scores - np.vstack(later) @ self.gain)
        return mean, np.diag(noise) - np.outer(noise, noise) * self.precision


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def completed(data: TrainingData, course: Course, networks: Networks, share: float) -> FitResult:
    """The average of the `networks` as a whole model, with each as one of its draws."""
    members = [as_plrnn(course, networks, fold) for fold in range(len(networks.linear))]
    average = model_average(members, np.full(len(members), 1 / len(members)))
    separation = Separation(course, average)
    noise, (signal, cov) = separation.process_noise(share), separation.signal(share)
    decoders = regress_decoders(data.decoders, data.trials, signal, cov)
    for decoder in decoders.values():
        decoder.weights = np.pad(decoder.weights, ((0, 0), (len(course.decay), 0)))
    states, present = np.c_[course.states, signal], np.c_[signal, course.states[:, ~course.gain.any(0)], np.ones(len(signal))]
    starts = np.ix_(data.trials.first, separation.own)  # a run must not start from a made-up past
    states[starts] = present[data.trials.first] @ np.linalg.lstsq(present, states[:, separation.own], rcond=None)[0]
    fit = assemble(average.replace(Sigma=noise * separation.volatility), decoders, data.trials, states)
    LOG.append(round(float(separation.volatility**.5),2))
    draws = tuple(one.replace(Sigma=noise, mu0=fit.model.dynamics.mu0) for one in members)
    return replace(fit, model=replace(fit.model, draws=draws))


LONGEST_ROLLOUT = 48  # steps
ROLLOUTS_PER_RECORDING = 12  # at least, so that each fold holds a few
N_STATES = 32  # of the memory that hidden units read, or two for each channel
N_UPDATES = 1200
OBSERVED_SHARE = 0.8


def _origins(trials: Trials, allowed: np.ndarray, n_leads: int) -> np.ndarray:
    steps = np.flatnonzero(allowed)
    return steps[trials.take(steps).remaining >= n_leads] if len(steps) else steps


@dataclass(frozen=True)
class Nested(ShallowTrainer):
    """A linear model with its seasons, and hidden units if held-out forecasts want them."""

    n_latent: int = 0
    seasons: tuple[float, ...] = ()
    n_updates: int = N_UPDATES

    def __str__(self) -> str:
        return "nested"

    def fit(self, data: TrainingData, rng: np.random.Generator, init: FitResult | None = None) -> FitResult:
        trials = data.trials
        n_leads = max(min(data.horizon, LONGEST_ROLLOUT, len(trials) // ROLLOUTS_PER_RECORDING, max(trials.lengths) // 2), 1)
        folds = [held_out(data, fold) for fold in range(N_FOLDS)]
        part = LinearPart(working_columns(data)[0], trials, self.seasons, folds)
        settled = part.settled
        origins = [(_origins(trials, settled & ~one, n_leads), _origins(trials, settled & one, n_leads)) for one in folds]

        def tuned(course: Course, networks: Networks) -> Trained:
            own = Networks(*(one[1:] for one in networks))
            found = train(course, own, ("linear", "noise"), origins, n_leads, self.n_updates // LINEAR_SHARE, rng)
            plain = train(course, own, ("noise",), origins, n_leads, self.n_updates // LINEAR_SHARE, rng)
            return found._replace(networks=stabilised(course, found.networks)) if clearly_better(found, plain) else plain

        course, networks = smallest(part, _origins(trials, settled, n_leads), n_leads)
        best = tuned(course, networks)
        if self.n_hidden != 0:
            wider, networks = part.nested(summary(part.fit, n_leads, 1), max(N_STATES, 2 * len(course.root), len(course.decay) - len(part.rotation)))
            networks = with_hidden_units(wider, Networks(*(one[1:] for one in networks)), rng)
            found = train(wider, networks, ("planes", "pushes", "noise"), origins, n_leads, self.n_updates, rng)
            LOG.append(np.log(best.scores.mean(0) / found.scores.mean(0)).round(2))
            if clearly_better(found, best):
                course, best = wider, found
        fit = completed(data, course, best.networks, OBSERVED_SHARE)
        tests = [Fold(replace(fit.model, dynamics=one, draws=(one,)), trials, held) for one, held in zip(fit.model.draws, folds)]
        LOG.append((1 / np.abs(np.angle(np.linalg.eigvals(part.rotation)))[::2] * 2 * np.pi).round(1).tolist() if len(part.rotation) else "")
        return replace(fit, folds=tests)


LINEAR_SHARE = 4

from collections.abc import Sequence

import numpy as np
from mmplrnn._training.rollouts import LOG
from scipy.linalg import block_diag
from scipy.ndimage import median_filter
from scipy.signal import detrend

from mmplrnn._data.trials import Trials
from mmplrnn._training.embedding import principal_components


N_COMPONENTS = 4  # of the channels, in which seasons are looked for
FINENESS = 16  # frequencies for each that the recording resolves
NEIGHBOURS = 21  # resolved frequencies, whose median is the background of a peak
FEWEST_CYCLES = 3  # of a season that nobody has named
N_PARTS = 4  # of the recording, in which a season must keep its phase
N_HARMONICS = 12
N_SEASONS = 3  # such as a day, a week and a year
FOUND, NAMED = 20, 5  # times the background; chance passes the second at one frequency in 150
IN_PHASE = 0.85  # of a line's power in the parts


def _waves(frequencies: np.ndarray, times: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * times[:, None] * frequencies
    return np.sqrt(2) * np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), -1)


def _without(x: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    waves = _waves(frequencies, np.arange(len(x)))
    return x - waves @ np.linalg.lstsq(waves, x, rcond=None)[0]


def _peaks(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fine frequencies (F,), and the greatest power of any column of `x` (T, N) there, over its background."""
    power = np.abs(np.fft.rfft(x, FINENESS * len(x), axis=0)) ** 2
    background = median_filter(power[::FINENESS], (NEIGHBOURS, 1), mode="mirror") / np.log(2)
    background = background.repeat(FINENESS, axis=0)[: len(power)] + 1e-12 * power.max()
    return np.fft.rfftfreq(FINENESS * len(x)), (power / background).max(1)


def _in_phase(x: np.ndarray, frequencies: np.ndarray) -> float:
    """The share of the lines' power in the parts of `x` (T, N) that their average keeps."""
    turns = np.exp(2j * np.pi * frequencies[:, None] * np.arange(len(x)))
    parts = np.array([turns[:, own] @ x[own] for own in np.array_split(np.arange(len(x)), N_PARTS)])
    return float(np.sum(np.abs(parts.mean(0)) ** 2) / np.sum(np.mean(np.abs(parts) ** 2, axis=0)))


def _harmonics(x: np.ndarray, base: float, known: np.ndarray) -> np.ndarray:
    """Those multiples of a `base` frequency that stand out in `x` (T, N), and are not `known` yet."""
    lines = base * np.arange(1, N_HARMONICS + 1)
    new = np.abs(lines[:, None] - known).min(1, initial=1) > 1 / len(x)
    return lines[new & (lines <= 0.5 + 0.5 / len(x)) & (np.interp(lines, *_peaks(x)) > NAMED)]


def _sharpened(x: np.ndarray, base: float) -> float:
    """The frequency near the `base` whose harmonics explain most of `x` (T, N)."""
    near = base + np.linspace(-1, 1, 4 * FINENESS + 1) / (FINENESS * len(x) / 2)
    orders = np.r_[1, np.round(_harmonics(x, base, np.array([base])) / base)]
    return float(min(near, key=lambda one: np.sum(_without(x, one * orders) ** 2)))


def find_seasons(columns: np.ndarray, periods: Sequence[float] = ()) -> np.ndarray:
    """The frequencies of the steady lines in one trial's `columns` (T, N): of the named `periods`, and of others."""
    x = detrend(np.multiply(*principal_components(columns, N_COMPONENTS)), axis=0)
    found = np.zeros(0)
    for period in sorted(one for one in periods if one <= len(x) / 2):
        found = np.r_[found, _harmonics(_without(x, found), 1 / period, found)]
    tried = np.zeros(0)
    for _ in range(N_SEASONS):
        frequency, height = _peaks(rest := _without(x, found))
        height[frequency < FEWEST_CYCLES / len(x)] = 0
        height[np.abs(frequency[:, None] - tried).min(1, initial=1) < 2 / len(x)] = 0
        if height.max() < FOUND:
            break
        tried = np.r_[tried, frequency[height.argmax()]]
        lines = _harmonics(rest, _sharpened(rest, tried[-1]), found)
        if len(lines): LOG.append((round(1/tried[-1],1),int(height.max()),round(_in_phase(rest, lines),2)))
        if len(lines) and _in_phase(rest, lines) > IN_PHASE:
            found = np.r_[found, lines]
    return found


def season_states(columns: np.ndarray, trials: Trials, periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Two states (T, S) for each line in the `columns` (T, N), and the rotation (S, S) that moves a row of them on."""
    parts = trials.split(columns)
    longest = max(parts, key=len)
    frequencies = find_seasons(longest, periods) if np.ptp(longest, axis=0).any() else np.zeros(0)
    if not len(frequencies):
        return np.zeros((len(columns), 0)), np.zeros((0, 0))

    def amplitudes(x: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * frequencies[:, None] * np.arange(len(x))) @ (x - x.mean(0))

    pattern = amplitudes(longest).conj()
    shifts = np.linspace(0, 1 / frequencies.min(), FINENESS * N_HARMONICS, endpoint=False)
    turns = np.exp(-2j * np.pi * shifts[:, None] * frequencies)
    starts = [shifts[(turns @ (amplitudes(x) * pattern).sum(1)).real.argmax()] for x in parts]
    cosines, sines = _waves(frequencies, np.ones(1)).reshape(-1, 2).T / np.sqrt(2)
    rotation = block_diag(*([[c, s], [-s, c]] for c, s in zip(cosines, sines)))
    return _waves(frequencies, trials.position + np.repeat(starts, trials.lengths)), rotation

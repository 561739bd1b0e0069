import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from scipy.signal import lfilter

from mmplrnn import MMPLRNN
from mmplrnn.settings import EM, VI, PaperEM, PaperVI
from mmplrnn.systems import van_der_pol

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
SHORT_EM = EM(n_restarts=0, n_newton_steps=12, n_iter=2)
QUICK = {
    "em": SHORT_EM,
    "vi": VI(n_iter=12, search=SHORT_EM),
    "em-paper": PaperEM(n_starts=1, n_linear=4, stages=((1.0, 4), (0.1, 4))),
    "scratch": VI(search=None, n_iter=8, n_window=200),
    "vi-paper": PaperVI(n_iter=20, learning_rate=0.001),
}


def fit(families, data, method="em", inputs=None, n_latent=6, **options):
    return MMPLRNN(families, n_latent, QUICK.get(method, method), verbose=False, **options).fit(data, inputs)


def numeric_gradient(function, point, step=1e-5):
    nudges = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([(function(point + nudge) - function(point - nudge)) / (2 * step) for nudge in nudges])


def shorten_selection(patch):
    """Every kind of trainer, but in one size and on one fold, for tests that are not about the choice."""
    for name, value in {"SMALL_SIZES": (2,), "LARGEST_SMALL": 2, "WIDE_SIZES": (4,), "MOST_FOLDS": 1}.items():
        patch.setattr(f"mmplrnn._training.auto.{name}", value)


@pytest.fixture
def short_selection(monkeypatch):
    shorten_selection(monkeypatch)


@pytest.fixture(scope="session")
def cycle():
    return van_der_pol(300, 0.02, seed=3)


@pytest.fixture(scope="session")
def side(cycle):
    return np.where(cycle.clean[:, 0] > 0, "right", "left")


@pytest.fixture(scope="session")
def model(cycle, side):
    return fit({"x": "gaussian", "side": "categorical"}, {"x": cycle.observed, "side": side}, n_latent=10)


@pytest.fixture(scope="session")
def authors():
    if "MMPLRNN_DATA" not in os.environ:
        pytest.skip("MMPLRNN_DATA does not name a folder with the authors' files")
    return Path(os.environ["MMPLRNN_DATA"])


@pytest.fixture(scope="session")
def waves():
    """Three noisy sines, and their truth."""
    true = np.sin(np.arange(330)[:, None] * 2 * np.pi / 25 + 1.1 * np.arange(3))
    return true + 0.1 * np.random.default_rng(0).normal(size=true.shape), true


@pytest.fixture(scope="session")
def heated():
    """A noisy temperature, its truth, and the two inputs that drive it."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(330, 2))
    true = lfilter([1], [1, -0.8], inputs @ [1, -0.3])
    return true + 0.1 * rng.normal(size=330), true, inputs


def rmse(found, true):
    return np.sqrt(np.mean((found - true) ** 2))

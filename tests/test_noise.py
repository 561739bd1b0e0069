"""Small and wide models tell the observations' noise from that of the dynamics."""

import numpy as np
import pytest

from mmplrnn import MMPLRNN
from mmplrnn._training import auto
from mmplrnn._training.small import Polynomial, Small
from mmplrnn._training.wide import Wide
from mmplrnn.settings import Auto
from mmplrnn.systems import lorenz, van_der_pol

pytestmark = pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning")


@pytest.mark.parametrize(
    ("trainer", "clean", "noise"),
    [
        pytest.param(Wide(3, n_updates=8000), lorenz(1000).clean, 0.03, id="wide on the data"),
        pytest.param(Wide(4, 4, n_updates=8000), van_der_pol(800).clean[:, :1], 0.1, id="wide on lags"),
        pytest.param(Small(2, n_restarts=3), van_der_pol(600).clean, 0.02, id="small on clean data"),
        pytest.param(Polynomial(3), lorenz(800).clean, 0.01, id="polynomial on clean data"),
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_the_noise_is_found_and_some_is_removed(monkeypatch, trainer, clean, noise, family):
    monkeypatch.setattr(auto.Rounds, "first", lambda rounds: rounds.test([trainer]))
    monkeypatch.setattr(auto.Rounds, "further_folds", lambda _: None)
    data = {"x": clean + np.random.default_rng(0).normal(0, noise, clean.shape)}
    method = Auto(n_variants=3, selection="whole")
    model = MMPLRNN({"x": family}, "auto", method, random_state=0, verbose=False).fit(data)
    found, left = np.exp(model.decoders_["x"].shape[0] / 2).mean(), np.std(model.predict(data)["x"] - clean)
    assert 0.5 < found / noise < 1.5
    assert left < 0.85 * noise

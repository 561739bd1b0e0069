"""Systems of a known kind, with process and observation noise, and their true largest exponents."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import ortho_group

Map = Callable[[np.ndarray], np.ndarray]

BURN_IN = 2000
OBSERVED_NOISE = 0.1  # standard deviations of each channel
PROCESS_NOISE = 0.003  # of each variable, in each step; more throws the maps out of their basins
N_EXPONENT_STEPS = 200_000
GAP = 1e-7  # between the two runs that measure it


class System(NamedTuple):
    """A `step` and a `start`. The first `n_seen` variables are recorded."""

    kind: str
    step: Map
    start: tuple[float, ...]
    n_seen: int | None = None


def flow(velocity: Callable[..., tuple], dt: float, n_parts: int = 2) -> Map:
    def slope(x: np.ndarray) -> np.ndarray:
        return dt / n_parts * np.array(velocity(*x.tolist()))

    def step(x: np.ndarray) -> np.ndarray:
        for _ in range(n_parts):
            k1 = slope(x)
            k2 = slope(x + k1 / 2)
            k3 = slope(x + k2 / 2)
            x = x + (k1 + 2 * k2 + 2 * k3 + slope(x + k3)) / 6
        return x

    return step


def rossler(c: float) -> Map:
    return flow(lambda x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - c)), 0.2)


def lorenz(rho: float, dt: float) -> Map:
    return flow(lambda x, y, z: (10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z), dt)


def van_der_pol(x: float, y: float, mu: float = 1, pace: float = 1) -> tuple:
    return pace * y, pace * (mu * (1 - x * x) * y - x)


def hopf(x: float, y: float, pace: float = 1) -> tuple:
    growth = (1 - x * x - y * y) / 2
    return growth * x - pace * y, growth * y + pace * x


def ring(pace: float) -> Map:
    """A cycle in radius and height, turned about the vertical axis."""

    def velocity(x: float, y: float, z: float) -> tuple:
        radius = np.hypot(x, y)
        outward, upward = hopf(radius - 2.5, z, pace)
        return outward * x / radius - y, outward * y / radius + x, upward

    return flow(velocity, 0.15)


def langford(x: float, y: float, z: float) -> tuple:
    return (
        (z - 0.7) * x - 3.5 * y,
        3.5 * x + (z - 0.7) * y,
        0.6 + 0.8 * z - z**3 / 3 - (x * x + y * y) * (1 + z / 4),
    )


def chua(x: float, y: float, z: float) -> tuple:
    return 15.6 * (y - x + 5 / 7 * x + 3 / 14 * (abs(x + 1) - abs(x - 1))), x - y + z, -28 * y


def linear(*modes: tuple[float, float], n_seen: int | None = None) -> System:
    """Each mode has a decay time and a period, in steps. It has two variables if it swings."""
    roots = [np.exp(-1 / decay + 2j * np.pi / period) for decay, period in modes]
    matrix = block_diag(
        *([[one.real, -one.imag], [one.imag, one.real]] if one.imag else one.real for one in roots)
    )
    turn = ortho_group.rvs(len(matrix), random_state=0) if len(matrix) > 1 else np.eye(1)
    return System("fixed point", (turn @ matrix @ turn.T).dot, (0,) * len(matrix), n_seen)


GOLDEN, NEVER = (1 + 5**0.5) / 2, np.inf
THREE, FOUR = (1.0, 0.5, 0.2), (1.0, 0.0, 0.3, 0.9)
SYSTEMS = {
    "van der Pol": System("cycle", flow(van_der_pol, 0.2), (1, 0)),
    "van der Pol, one variable": System("cycle", flow(lambda x, y: van_der_pol(x, y, 2), 0.2), (1, 0), 1),
    "Hopf": System("cycle", flow(hopf, 0.25), (1, 0)),
    "FitzHugh-Nagumo": System(
        "cycle", flow(lambda v, w: (v - v**3 / 3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w)), 0.8), (1, 0)
    ),
    "Brusselator": System(
        "cycle", flow(lambda x, y: (1 + x * x * y - 3.5 * x, 2.5 * x - x * x * y), 0.2), (1, 1)
    ),
    "Selkov": System(
        "cycle", flow(lambda x, y: (-x + 0.08 * y + x * x * y, 0.6 - 0.08 * y - x * x * y), 0.3), (1, 1)
    ),
    "Rossler, one loop": System("cycle", rossler(2.5), THREE),
    "Rossler, two loops": System("cycle", rossler(3.4), THREE),
    "Lorenz at 350": System("cycle", lorenz(350, 0.01), THREE),
    "two Hopf": System(
        "quasi-periodic", flow(lambda x, y, u, v: (*hopf(x, y), *hopf(u, v, GOLDEN)), 0.2), FOUR
    ),
    "slow and fast Hopf": System(
        "quasi-periodic", flow(lambda x, y, u, v: (*hopf(x, y), *hopf(u, v, GOLDEN**-2)), 0.3), FOUR
    ),
    "two van der Pol": System(
        "quasi-periodic",
        flow(lambda x, y, u, v: (*van_der_pol(x, y), *van_der_pol(u, v, 0.5, 2**0.5)), 0.2),
        FOUR,
    ),
    "ring": System("quasi-periodic", ring(GOLDEN), THREE),
    "slow ring": System("quasi-periodic", ring(2**0.5 - 1), THREE),
    "Langford": System("quasi-periodic", flow(langford, 0.08), THREE),
    "Lorenz": System("chaos", lorenz(28, 0.025), THREE),
    "Lorenz, one variable": System("chaos", lorenz(28, 0.025), THREE, 1),
    "Rossler": System("chaos", rossler(5.7), THREE),
    "Chen": System(
        "chaos", flow(lambda x, y, z: (35 * (y - x), -7 * x - x * z + 28 * y, x * y - 3 * z), 0.015), THREE
    ),
    "Sprott B": System("chaos", flow(lambda x, y, z: (y * z, x - y, 1 - x * y), 0.15), THREE),
    "Rucklidge": System("chaos", flow(lambda x, y, z: (-2 * x + 6.7 * y - y * z, x, y * y - z), 0.1), THREE),
    "Chua": System("chaos", flow(chua, 0.05), (0.7, 0, 0)),
    "Henon": System("chaos", lambda x: np.array([1 - 1.3 * x[0] ** 2 + x[1], 0.25 * x[0]]), (0.1, 0.1)),
    "logistic": System("chaos", lambda x: 3.8 * x * (1 - x), (0.3,)),
    "slow decay": linear((20, NEVER)),
    "fast decay": linear((3, NEVER)),
    "two decays": linear((15, NEVER), (3, NEVER)),
    "damped rotation": linear((10, 20)),
    "lasting rotation": linear((50, 25)),
    "rotation, one variable": linear((20, 15), n_seen=1),
    "rotation and decay": linear((25, 30), (8, NEVER)),
    "two rotations": linear((30, 40), (12, 11)),
}


def run(system: System, kicks: np.ndarray) -> np.ndarray:
    states, x = np.empty_like(kicks), np.array(system.start, float)
    for t, kick in enumerate(kicks):
        states[t] = x = system.step(x) + kick
    return states[BURN_IN:]


def recording(name: str, n_steps: int, seed: int) -> np.ndarray:
    """(n_steps, N) standardised, and then with observation noise."""
    system, rng = SYSTEMS[name], np.random.default_rng([seed, n_steps, *name.encode()])
    size = len(system.start)
    spread = PROCESS_NOISE * run(system, np.zeros((2 * BURN_IN, size))).std(0)
    kicks = rng.standard_normal((BURN_IN + n_steps, size)) * (1 if system.kind == "fixed point" else spread)
    clean = run(system, kicks)[:, : system.n_seen]
    return (clean - clean.mean(0)) / clean.std(0) + OBSERVED_NOISE * rng.standard_normal(clean.shape)


def measured_exponent(system: System, n_steps: int = N_EXPONENT_STEPS) -> float:
    """For each step, from two noise-free runs that are kept close."""
    x = run(system, np.zeros((BURN_IN + 1, len(system.start))))[-1]
    gap, total = np.full(len(x), GAP / np.sqrt(len(x))), 0.0
    for _ in range(n_steps):
        other, x = system.step(x + gap), system.step(x)
        length = np.linalg.norm(other - x)
        gap, total = (other - x) * GAP / length, total + np.log(length / GAP)
    return total / n_steps


def true_exponent(name: str) -> float:
    system = SYSTEMS[name]
    return 0.0 if system.kind in ("cycle", "quasi-periodic") else measured_exponent(system)

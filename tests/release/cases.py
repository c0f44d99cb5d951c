"""Programs written against release 0.1.0. They use public names only, and must never change."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from click.testing import CliRunner

import pdanse_jax as pdanse
from pdanse_jax.cli import main

STORED = Path(__file__).parent / "stored"
SMALL = {"hidden_size": 8, "head_size": 8, "steps": 96, "batch_size": 4}


def seen_from(state, base):
    """The offset from a moving base, and a heading."""
    return jnp.stack([state[0] - base[0], state[1]])


class Case(NamedTuple):
    sensor: pdanse.Sensor
    data: dict[str, str]  # argument of `fit`: its name in data.npz
    options: Callable[[], dict] = dict
    resumed: bool = False


CASES = {
    "default": Case(pdanse.sensors.cubic(2, [0.1, 0.2]), {"y": "cubed"}, resumed=True),
    # LSTM, inputs, context, angles, heavy tails, labels and learned noise.
    "everything": Case(
        pdanse.Sensor(seen_from, 2, 0.1, angles=(1,), state_angles=(1,), dof=4),
        {"y": "offset", "states": "labels", "inputs": "push", "context": "base"},
        lambda: {
            "method": pdanse.Method(cell="lstm", **SMALL),
            "learn_noise": True,
            "state_range": (-3, 3),
        },
        resumed=True,
    ),
    "paper": Case(
        pdanse.sensors.cubic(2),
        {"y": "cubed", "noise_var": "variances"},
        lambda: {"method": pdanse.Method.named("paper", **SMALL)},
    ),
    "danse": Case(
        pdanse.Sensor(lambda x: x, 2, noise_cov=[[0.1, 0.03], [0.03, 0.2]]),
        {"y": "cubed"},
        lambda: {"method": pdanse.Method.named("danse", **SMALL)},
    ),
    # Above six states the prior is diagonal, and this sensor is treated component by component.
    "wide": Case(
        pdanse.sensors.rectified(8, 0.1),
        {"y": "rectified"},
        lambda: {"method": pdanse.Method(**SMALL)},
    ),
}
FIT_COMMAND = (
    "fit log.csv --sensor identity -y east,north --noise-var 0.1 --inputs push --time-step "
    "--steps 96 --batch-size 4 --checkpoint command.checkpoint -o command.model --quiet"
)
FILTER_COMMAND = "filter command.model log.csv --covariance"


def arguments(case):
    with np.load(STORED / "data.npz") as data:
        return {name: data[stored] for name, stored in case.data.items()}


def fit(case, checkpoint):
    options = arguments(case) | case.options()
    return pdanse.fit(jax.random.key(0), case.sensor, checkpoint=checkpoint, **options)


def first_sequence(case):
    return {name: values[0] for name, values in arguments(case).items() if name != "states"}


def filtered(case, model):
    estimate = pdanse.filter(jax.random.key(1), model, **first_sequence(case))
    mean, cov, (prior_mean, prior_cov), ess, log_likelihood, rejected = estimate
    return {
        "mean": mean,
        "cov": cov,
        "prior_mean": prior_mean,
        "prior_cov": prior_cov,
        "ess": ess,
        "log_likelihood": log_likelihood,
        "rejected": rejected,
    }


def forecast(case, model):
    mean, cov = pdanse.forecast(jax.random.key(1), model, horizon=3, **first_sequence(case))
    return {"forecast_mean": mean, "forecast_cov": cov}


def command(line):
    """Standard output of `pdanse`, run in this process and leaving JAX's settings alone."""
    with mock.patch.object(pdanse, "configure", lambda: None):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout

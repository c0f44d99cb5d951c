"""Simulate the data and train the models that the timed jobs read."""

import warnings
from pathlib import Path

import jax
import numpy as np

import pdanse_jax as pdanse

from ..harness.workers import Sample, Turn
from ..plan import Recording, Trained
from .simulated_data import read


def make(scratch: Path, needs: list[Recording | Trained]) -> Turn:
    pdanse.configure()
    warnings.simplefilter("ignore", pdanse.FilterWarning)

    def turn() -> Sample:
        for need in needs:
            if isinstance(need, Trained):
                _train(scratch, need)
            else:
                _simulate(scratch, need)
        return {}

    return turn


def load_model(scratch: Path, model: Trained, noise_var: float | None = None) -> pdanse.Model:
    return pdanse.load(model.path(scratch), sensor=_sensor(model.data, noise_var))


def named_method(name: str) -> str | pdanse.Method:
    return pdanse.Method(motion=True) if name == "motion" else name


def _sensor(recording: Recording, noise_var: float | None = None) -> pdanse.Sensor:
    return getattr(pdanse.sensors, recording.sensor)(noise_var=noise_var)


def _simulate(scratch: Path, recording: Recording) -> Path:
    path = recording.path(scratch)
    if not path.exists():
        states, y, noise_var = pdanse.systems.simulate(
            jax.random.key(recording.seed),
            pdanse.systems.lorenz63(),
            _sensor(recording),
            num_sequences=recording.sequences,
            length=recording.length,
            smnr_db=recording.smnr_db,
        )
        unfinished = path.with_suffix(".part.npz")
        np.savez(unfinished, states=states, y=y, noise_var=noise_var)
        unfinished.replace(path)
    return path


def _train(scratch: Path, model: Trained) -> None:
    data = read(_simulate(scratch, model.data))
    result = pdanse.fit(
        jax.random.key(0),
        _sensor(model.data),
        data.y,
        noise_var=data.noise_var,
        method=named_method(model.method),
        steps=model.steps,
        progress=False,
    )
    if result.interrupted:
        raise KeyboardInterrupt
    pdanse.save(model.path(scratch), result.model)

"""Fit a motion model, train a network to correct it, and keep the network if it helps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from .._core.compiling import jit_small_matrices
from .._core.model import Model
from .._motion import input_jitter, masked_noise, recursion
from . import (
    calibration,
    classical,
    inheritance,
    offsets,
    profiles,
    rounding,
    survey,
    timing,
    truth,
)
from .loop import History, Trained
from .objective import Batch
from .validation import supported_gain, validate
from .windows import Recordings, Windows

# With fewer held-out steps, no gain could be told from chance.
_FEWEST_HELD_OUT = 50
_MOSTLY_SLOW = 0.5  # of the noise's variance

_initial_params = jit_small_matrices(recursion.initial_params)


def fit(
    key: Array,
    rng: np.random.Generator,
    model: Model,
    data: Recordings,
    split: tuple[Windows, Windows],
    gather: Callable[..., Batch],
    train: Callable[[Model, Recordings], Trained],
    start: Model | None,
) -> Trained:
    """Go on from `survey.prepare`. `train` runs the optimiser on a model's network."""
    sample = partial(classical.sample, rng, model, split, partial(gather, data))
    batch, unseen = sample()
    held_out = gather(data, split[1])
    if not _trains_network(model, held_out, misled="slow" in model.design.learned):
        validate.compile_ahead(key, model, held_out)
    fitted, train_loss, unrefuted = classical.fit(key, model, data, batch, unseen, sample)
    plain = profiles.dropped_if_flat(survey.with_reach(fitted, data))
    if data.states is None:
        plain = timing.with_delay(plain, plain.units.delay)

    if _trains_network(plain, held_out, _would_mislead_network(plain)):
        untrained = model = _with_network(key, plain)
        if start is not None and inheritance.has_network_for(start, plain):
            model = inheritance.with_motion_of(start, model)
        result = _if_supported(key, untrained, train(model, data))
    else:
        found = validate(key, fitted, held_out)  # as `plain`, but in the form that was compiled
        history = History(*(np.array([value]) for value in (0, train_loss, float(found.loss), 0)))
        result = Trained(plain, history, False, found, held_out)
    # Following the slow errors changes no score, so training does without it.
    model = rounding.with_lasting_share(result.model, data)
    model = replace(model, design=model.design._replace(slow=bool(np.any(model.units.slow_share))))
    if data.rows.inputs is not None:
        model = input_jitter.allowed_for(model, data.rows.inputs, data.sequence)
    unpinned = offsets.unpinned_variance(model, data) + unrefuted
    fewest_labels = 0 if data.states is None else np.isfinite(data.states).sum(0).min()
    if fewest_labels < truth.FEWEST_LABELS:  # otherwise they show the error as it is
        model = masked_noise.allowed_for(model)
    if data.states is None or result.interrupted:
        return result._replace(model=model.with_units(error_floor=unpinned))
    return result._replace(model=calibration.calibrated(key, model, data, unpinned))


def _trains_network(model: Model, held_out: Batch, misled: bool) -> bool:
    enough = (held_out.weight > 0).sum() >= _FEWEST_HELD_OUT
    return model.method.network and ((enough and not misled) or model.method.steps is not None)


def _would_mislead_network(plain: Model) -> bool:
    """It would learn to foresee slow errors, and its likelihood would call that a gain.

    Inputs that the steering could not use give it something better to learn.
    """
    unused_inputs = "steering" in plain.params and not plain.params["steering"].any()
    return bool(np.mean(plain.units.slow_share) > _MOSTLY_SLOW and not unused_inputs)


def _if_supported(key: Array, untrained: Model, result: Trained) -> Trained:
    """`result`, or if its network adds nothing on held-out data, the best model without one.

    The noise went on learning beside the network, and that must not count as the network's gain.
    """
    untrained = replace(untrained, design=result.model.design)
    same_noise = untrained.with_params(untrained.params | {"noise": result.model.params["noise"]})
    found = [(validate(key, model, result.held_out), model) for model in (untrained, same_noise)]
    before, plain = min(found, key=lambda pair: float(pair[0].loss))
    assert before.scores is not None and result.validation.scores is not None
    steps = result.held_out.weight > 0
    if (gain := supported_gain(before.scores, result.validation.scores, steps)) > 0:
        return result._replace(model=result.model.with_units(network_gain=gain))
    params = {name: value for name, value in plain.params.items() if name != "network"}
    plain = replace(plain, params=params, design=plain.design._replace(network=False))
    return result._replace(model=plain, validation=before)


def _with_network(key: Array, plain: Model) -> Model:
    model = replace(plain, design=plain.design._replace(network=True))
    network = _initial_params(key, model)["network"]
    return model.with_params(plain.params | {"network": network})

"""Fit a motion model, train a network to correct it, and keep the network if it helps."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from .._core.model import Model
from .._motion import noise, recursion
from . import calibration, classical, inheritance
from .loop import History, Trained
from .objective import Batch
from .validation import supported_gain, validate
from .windows import Recordings, Windows

# With fewer held-out steps, no gain could be told from chance.
_FEWEST_HELD_OUT = 50
_MOSTLY_SLOW = 0.5  # of the noise's variance
_LOOSER = 6.0  # on the velocity's noise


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
    """Go on from `classical.prepare`. `train` runs the optimiser on a model's network."""
    batch = gather(data, *classical.choose_windows(rng, model, split[0]))
    plain, train_loss = classical.fit(key, model, batch)
    plain, held_out = classical.with_reach(plain, data), gather(data, split[1])

    enough = (held_out.weight > 0).sum() >= _FEWEST_HELD_OUT
    white, slow, *_ = plain.learned_noise()
    slow_share = float(np.mean(slow / (slow + white)))
    if hides_lag := noise.can_hide_lag(plain) and slow_share > _MOSTLY_SLOW:
        # The likelihood favours too stiff a motion here, and cannot vouch for a network.
        motion = plain.params["motion"]
        motion = motion | {"velocity": motion["velocity"] + np.log(_LOOSER)}
        plain = plain.with_params(plain.params | {"motion": motion})
    if plain.method.network and ((enough and not hides_lag) or plain.method.steps is not None):
        untrained = model = _with_network(key, plain)
        if start is not None and start.design.network:
            model = inheritance.with_motion_of(start, model)
        result = _if_supported(key, untrained, train(model, data))
    else:
        found = validate(key, plain, held_out)
        history = History(*(np.array([value]) for value in (0, train_loss, float(found.loss), 0)))
        result = Trained(plain, history, False, found, held_out)
    if data.states is None or result.interrupted:
        return result
    return result._replace(model=calibration.calibrated(key, result.model, data))


def _if_supported(key: Array, untrained: Model, result: Trained) -> Trained:
    """`result`, or if its network adds nothing on held-out data, the best model without one.

    The noise went on learning beside the network, and that must not count as the network's gain.
    """
    untrained = replace(untrained, design=result.model.design)
    same_noise = untrained.with_params(untrained.params | {"noise": result.model.params["noise"]})
    found = [(validate(key, model, result.held_out), model) for model in (untrained, same_noise)]
    before, plain = min(found, key=lambda pair: float(pair[0].loss))
    if (gain := supported_gain(before, result.validation, result.held_out)) > 0:
        return result._replace(model=result.model.with_units(network_gain=gain))
    params = {name: value for name, value in plain.params.items() if name != "network"}
    plain = replace(plain, params=params, design=plain.design._replace(network=False))
    return result._replace(model=plain, validation=before)


def _with_network(key: Array, plain: Model) -> Model:
    model = replace(plain, design=plain.design._replace(network=True))
    network = jax.jit(recursion.initial_params)(key, model)["network"]
    return model.with_params(plain.params | {"network": network})

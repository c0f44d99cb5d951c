"""The network that corrects the motion model."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from .._core import linalg
from .._recurrent.gru import sigmoid
from .._recurrent.networks import Dense, GRUCell, LSTMCell

_BIAS_GAIN = 5.0  # the noise's log-scales have far to go, and Adam moves all weights alike


class Corrector(nn.Module):
    """Recurrent layers sum up the past, and a gated layer maps that and z to a drift and a noise.

    Its outputs start at zero, so training starts from the motion model.
    """

    cell: str
    hidden_size: int
    num_layers: int
    head_size: int
    num_drifts: int
    num_noises: int

    @nn.nowrap
    def initial_hidden(self, batch_size: int, dtype: jnp.dtype) -> tuple[Array, ...]:
        size = self.hidden_size * (1 if self.cell == "gru" else 2)
        return (jnp.zeros((size, batch_size), dtype),) * self.num_layers

    @nn.compact
    def __call__(
        self, hidden: tuple[Array, ...], place: Array, moves: Array, known: Array, history: Array
    ) -> tuple[tuple[Array, ...], Array, Array, Array]:
        """The new hidden state, the drift, its change along each of `moves`, and the noise.

        `place` (f, B) describes z, `moves` (f, d, B) are changes to it, `known` are this step's
        inputs and `history` describes the last update.
        """
        cell, updated = GRUCell if self.cell == "gru" else LSTMCell, []
        output = jnp.concatenate([place, known, history])
        for state in hidden:
            state, output = cell(self.hidden_size)(state, output)
            updated.append(state)

        size, direct = len(place), jnp.concatenate([place, known])
        bound = (3 / len(direct)) ** 0.5
        kernel = self.param(
            "kernel",
            lambda key, shape: jax.random.uniform(key, shape, float, -bound, bound),
            (2 * self.head_size, len(direct)),
        )
        gate, value = jnp.split(kernel @ direct + Dense(2 * self.head_size, 0.3)(output), 2)
        opening = sigmoid(gate)
        features = jnp.concatenate([gate * opening * value, direct])

        zeros = nn.initializers.zeros_init()
        shape = (self.num_drifts + self.num_noises, len(features))
        readout = self.param("readout", zeros, shape, features.dtype)
        bias = self.param("bias", zeros, shape[:1], features.dtype)
        outputs = readout @ features * self.head_size**-0.25
        drift, noise = jnp.split(outputs, [self.num_drifts])
        drift_bias, noise_bias = jnp.split(bias[:, None], [self.num_drifts])

        # The weights are multiplied together first, which leaves one product for the whole batch.
        through, straight = jnp.split(readout[: self.num_drifts], [self.head_size], axis=1)
        slopes = opening * (1 + gate * (1 - opening)) * value, gate * opening
        jacobian = straight[:, :size].reshape(-1, 1)
        for weights, slope in zip(jnp.split(kernel[:, :size].T, 2, axis=1), slopes, strict=True):
            jacobian += (through[:, None] * weights[None]).reshape(-1, self.head_size) @ slope
        jacobian = jacobian.reshape(self.num_drifts, size, -1) * self.head_size**-0.25
        changes = linalg.matmul(jacobian, moves)
        return tuple(updated), drift + drift_bias, changes, noise + _BIAS_GAIN * noise_bias

"""The recurrent network behind the prior. Features are (size, B), with the batch last."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._core.model import Params
from . import gru

# Adam moves a weight by about the learning rate per step. Biases and log-scales have far to go,
# so they are stored divided by this.
GAIN = 10.0


def _uniform(bound: float) -> Callable[[Array, tuple[int, ...]], Array]:
    return lambda key, shape: jax.random.uniform(key, shape, float, -bound, bound)


def _zeros(_: Array, shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape, float)


class Dense(nn.Module):
    size: int
    scale: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", _uniform(self.scale * len(x) ** -0.5), (self.size, len(x)))
        return kernel @ x + self.param("bias", _zeros, (self.size,))[:, None]


class GRUCell(nn.Module):
    size: int

    @nn.compact
    def __call__(self, hidden: Array, x: Array) -> tuple[Array, Array]:
        gates = 3 * self.size
        weights = gru.Weights(
            self.param("input_kernel", _uniform(len(x) ** -0.5), (gates, len(x))),
            self.param("hidden_kernel", _uniform(self.size**-0.5), (gates, self.size)),
            self.param("bias", _zeros, (gates,)),
            self.param("candidate_bias", _zeros, (self.size,)),
        )
        hidden = gru.step(weights, hidden, x)
        return hidden, hidden


class LSTMCell(nn.Module):
    """Its hidden state is the output stacked on the memory."""

    size: int

    @nn.compact
    def __call__(self, hidden: Array, x: Array) -> tuple[Array, Array]:
        output, memory = jnp.split(hidden, 2)
        gates = Dense(4 * self.size, name="gates")(jnp.concatenate([x, output]))
        write, forget, candidate, read = jnp.split(gates, 4)
        memory = gru.sigmoid(forget + 1) * memory + gru.sigmoid(write) * jnp.tanh(candidate)
        output = gru.sigmoid(read) * jnp.tanh(memory)
        return jnp.concatenate([output, memory]), output


class PriorNetwork(nn.Module):
    """Recurrent layers and a head. A `gated` head also sees the input, and can form products."""

    cell: str
    hidden_size: int
    num_layers: int
    head_size: int
    num_outputs: int
    gated: bool

    def setup(self) -> None:
        cell = GRUCell if self.cell == "gru" else LSTMCell
        self.layers = [cell(self.hidden_size) for _ in range(self.num_layers)]
        self.shared = Dense(self.head_size * (2 if self.gated else 1))
        self.readout = Dense(self.num_outputs, scale=0.1)

    @nn.nowrap
    def initial_hidden(self, batch_size: int, dtype: DTypeLike) -> tuple[Array, ...]:
        size = self.hidden_size * (1 if self.cell == "gru" else 2)
        return (jnp.zeros((size, batch_size), dtype),) * self.num_layers

    @nn.nowrap
    def run(
        self, params: Params, hidden: tuple[Array, ...], x: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """One step with the weights `params`."""
        return self.apply({"params": params}, hidden, x, mutable=False)  # type: ignore[return-value]

    def __call__(self, hidden: tuple[Array, ...], x: Array) -> tuple[tuple[Array, ...], Array]:
        updated, output = [], x
        for layer, state in zip(self.layers, hidden, strict=True):
            state, output = layer(state, output)
            updated.append(state)
        return tuple(updated), self.head(output, x)

    def head(self, output: Array, x: Array) -> Array:
        if self.gated:
            gate, value = jnp.split(self.shared(jnp.concatenate([output, x])), 2)
            return self.readout(gate * gru.sigmoid(gate) * value)
        return self.readout(softplus(self.shared(output)))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ) by a series, to float32 precision: XLA does not vectorise log1p on a CPU."""
    if x.dtype == jnp.float64:
        return jax.nn.softplus(x)
    small = jnp.exp(-jnp.abs(x))
    ratio = small / (2 + small)
    series = jnp.polyval(jnp.array([2 / k for k in (13, 11, 9, 7, 5, 3, 1)], x.dtype), ratio**2)
    return jnp.maximum(x, 0) + ratio * series


softplus.defjvps(lambda tangent, _, x: tangent * gru.sigmoid(x))

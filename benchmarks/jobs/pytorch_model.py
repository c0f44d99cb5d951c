"""The paper's method in lean PyTorch, for the cubic sensor. Time is the first axis."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_FEATURE_LIMIT = 8.0
_VARIANCE_RANGE = 1e-12, 4.0


class Estimate(NamedTuple):
    mean: Tensor
    cov: Tensor
    prior_mean: Tensor
    prior_cov: Tensor
    ess: Tensor
    log_likelihood: Tensor


class PaperFilter(nn.Module):
    """`y` is (T, B, n), `noise_var` (B,), and `draws` (T, L, m), shared by the whole batch."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        with np.load(path) as file:
            arrays = {name: torch.from_numpy(file[name]) for name in file}
        layers, self.num_particles = int(arrays["num_layers"]), int(arrays["num_particles"])
        self.learning_rate = float(arrays["learning_rate"])
        self.validation_fraction = float(arrays["validation_fraction"])
        self.y_centre, self.y_scale = arrays["y_centre"], arrays["y_scale"]
        self.state_centre, self.state_scale = arrays["state_centre"], arrays["state_scale"]
        self.state_variance, self.state_dim = self.state_scale**2, len(self.state_scale)

        head, hidden = arrays["shared.weight"].shape
        self.num_features = arrays["gru.weight_ih_l0"].shape[1]
        self.gru = nn.GRU(self.num_features, hidden, layers)
        self.shared, self.readout = nn.Linear(hidden, head), nn.Linear(head, 2 * self.state_dim)
        self.load_state_dict({name: arrays[name] for name in self.state_dict()})
        self.cell_weights: list = list(self.gru.all_weights)

    def draw(self, length: int) -> Tensor:
        return torch.randn(length, self.num_particles, self.state_dim)

    def loss(self, y: Tensor, noise_var: Tensor, draws: Tensor) -> Tensor:
        mean, variance = self._prior(self.gru(self._delayed_features(y))[0])
        misfit = _misfit(mean, variance.sqrt(), y, noise_var, draws)
        return misfit.mean() / 2 - _log_peak(y, noise_var).mean()

    def filter(self, y: Tensor, noise_var: Tensor, draws: Tensor, block: int) -> Estimate:
        """In blocks of time steps, so that the intermediate arrays can stay in the cache."""
        hidden, parts = None, []
        blocks = (array.split(block) for array in (self._delayed_features(y), y, draws))
        for features, y_block, draws_block in zip(*blocks, strict=True):
            output, hidden = self.gru(features, hidden)
            parts.append(_update(*self._prior(output), y_block, noise_var, draws_block))
        return Estimate(*map(torch.cat, zip(*parts, strict=True)))

    def start(self) -> list[Tensor]:
        """The carry for `step`: the features to read next, then each layer's hidden state."""
        sizes = [self.num_features] + [self.gru.hidden_size] * self.gru.num_layers
        return [torch.zeros(1, size) for size in sizes]

    def step(
        self, carry: list[Tensor], y: Tensor, noise_var: float, draws: Tensor
    ) -> tuple[list[Tensor], Estimate]:
        """One measurement (n,), with draws (L, m), in as few calls into PyTorch as can be."""
        output, updated = carry[0], [self._features(y[None])]
        for hidden, weights in zip(carry[1:], self.cell_weights, strict=True):
            output = torch.gru_cell(output, hidden, *weights)
            updated.append(output)
        prior_mean, variance = self._prior(output[0])
        particles = torch.addcmul(prior_mean, variance.sqrt(), draws)
        log_weights = (y - particles**3).square().sum(1) * (-0.5 / noise_var)
        shares = log_weights.softmax(0)
        mean = shares @ particles
        deviations = particles - mean
        constant = len(y) / 2 * math.log(2 * math.pi * noise_var) + math.log(len(draws))
        return updated, Estimate(
            mean,
            (deviations.T * shares) @ deviations,
            prior_mean,
            variance.diag(),
            shares.dot(shares).reciprocal(),
            log_weights.logsumexp(0) - constant,
        )

    def _features(self, y: Tensor) -> Tensor:
        values = ((y - self.y_centre) / self.y_scale).clamp(-_FEATURE_LIMIT, _FEATURE_LIMIT)
        # The other features flag missing channels, of which there are none here.
        return functional.pad(values, (0, self.num_features - y.shape[-1]))

    def _delayed_features(self, y: Tensor) -> Tensor:
        return functional.pad(self._features(y[:-1]), (0, 0, 0, 0, 1, 0))

    def _prior(self, output: Tensor) -> tuple[Tensor, Tensor]:
        location, width = self.readout(functional.softplus(self.shared(output))).chunk(2, -1)
        variance = functional.softplus(width - 2).clamp(*_VARIANCE_RANGE) * self.state_variance
        return torch.addcmul(self.state_centre, location, self.state_scale), variance


def _misfit(mean: Tensor, std: Tensor, y: Tensor, noise_var: Tensor, draws: Tensor) -> Tensor:
    """Squared whitened residuals (T, L, B). With the batch last they fill the vector lanes."""
    mean, std, y = (array.mT.contiguous()[:, None] for array in (mean, std, y))
    return (y - torch.addcmul(mean, std, draws[..., None]) ** 3).square().sum(2) / noise_var


def _log_peak(y: Tensor, noise_var: Tensor) -> Tensor:
    return -y.shape[-1] / 2 * torch.log(2 * math.pi * noise_var)


def _update(
    mean: Tensor, variance: Tensor, y: Tensor, noise_var: Tensor, draws: Tensor
) -> Estimate:
    std, (_, count, size) = variance.sqrt(), draws.shape
    log_weights = _misfit(mean, std, y, noise_var, draws) * -0.5
    peak = log_weights.amax(1)
    weights = (log_weights - peak[:, None]).exp()
    mass = weights.sum(1)
    weights = weights / mass[:, None]
    # As the draws are shared, one matrix product gives both moments.
    moments = weights.mT @ torch.cat([draws, _outer(draws).flatten(2)], 2)
    first, second = moments[..., :size], moments[..., size:].unflatten(2, (size, size))
    return Estimate(
        torch.addcmul(mean, std, first),
        (second - _outer(first)) * _outer(std),
        mean,
        variance.diag_embed(),
        weights.square().sum(1).reciprocal(),
        _log_peak(y, noise_var) + peak + (mass / count).log(),
    )


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., None] * vectors[..., None, :]

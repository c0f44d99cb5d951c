"""Check that the PyTorch peer does the same work: same weights and draws, same numbers."""

import numpy as np
import torch

from ..harness.workers import Sample, Turn
from ..plan import Plan
from .pytorch_model import Estimate, PaperFilter

_TOLERANCE = 1e-4
# Weights are exponentials of large misfits, which magnifies float32 rounding.
_WEIGHTED_TOLERANCE = 5e-3
_BLOCK = 16


def check(plan: Plan) -> Turn:
    @torch.inference_mode()
    def turn() -> Sample:
        model = PaperFilter(plan.scratch / "weights.npz")
        with np.load(plan.scratch / "expected.npz") as file:
            expected = {name: torch.from_numpy(file[name]) for name in file}
        y, draws = expected["y"].transpose(0, 1), expected["draws"]
        noise_var = expected["noise_var"].flatten()

        carry, steps = model.start(), []
        for y_t, draws_t in zip(y[:, 0], draws, strict=True):
            carry, estimate = model.step(carry, y_t, noise_var[0].item(), draws_t)
            steps.append(estimate)
        online = map(torch.stack, zip(*steps, strict=True))
        whole = model.filter(y, noise_var, draws, _BLOCK)

        errors = {"loss": _error(model.loss(y, noise_var, draws), expected["loss"])}
        for name, filtered, stepped in zip(Estimate._fields, whole, online, strict=True):
            errors[f"filter.{name}"] = _error(filtered.transpose(0, 1), expected[name])
            errors[f"step.{name}"] = _error(stepped, expected[name][0])
        for name, error in errors.items():
            weighted = name.endswith((".mean", ".cov", ".ess"))
            if not error <= (_WEIGHTED_TOLERANCE if weighted else _TOLERANCE):
                raise ValueError(f"PyTorch's {name} differs from ours. Relative errors: {errors}")
        return errors

    return turn


def _error(actual: torch.Tensor, expected: torch.Tensor) -> float:
    return float((actual - expected).norm() / expected.norm())

"""PyTorch's side: training, filtering and the online step."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..harness.machine import cores
from ..harness.workers import Sample, Turn
from ..plan import Plan, Recording
from .pytorch_model import Estimate, PaperFilter
from .simulated_data import read
from .timing import fastest, latencies, timed

_BLOCKS = (25, 100, 400)
_WARM_UP_STEPS = 2


def training(plan: Plan) -> Turn:
    """Like `fit`: random batches, clipped Adam, a schedule, and one validation in each turn."""
    model, y, noise_var = _set_up(plan, plan.train)
    held_out = round(model.validation_fraction * y.shape[1])
    optimizer = torch.optim.Adam(model.parameters(), model.learning_rate, (0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, plan.rounds * plan.timed_steps)
    steps = _WARM_UP_STEPS

    def train() -> float:
        for _ in range(steps):
            batch = held_out + torch.randperm(y.shape[1] - held_out)[: plan.batch_size]
            optimizer.zero_grad()
            model.loss(y[:, batch], noise_var[batch], model.draw(len(y))).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
            optimizer.step()
            schedule.step()
        with torch.inference_mode():
            return float(model.loss(y[:, :held_out], noise_var[:held_out], model.draw(len(y))))

    def turn() -> Sample:
        nonlocal steps
        seconds, loss = timed(train)
        sample, steps = {"seconds": seconds / steps, "validation_loss": loss}, plan.timed_steps
        return sample

    return turn


def filtering(plan: Plan) -> Turn:
    model, y, noise_var = _set_up(plan, plan.test)

    @torch.inference_mode()
    def run(block: int) -> Estimate:
        return model.filter(y, noise_var, model.draw(len(y)), block)

    best = fastest(partial(run, block) for block in _BLOCKS)
    return lambda: {"seconds": timed(best)[0]}


def online(plan: Plan) -> Turn:
    model, y, noise_vars = _set_up(plan, plan.test)
    measurements, noise_var = y[:, 0].contiguous().numpy(), noise_vars[0].item()
    shape = model.num_particles, model.state_dim

    def step(carry: list[Tensor], y_t: np.ndarray) -> list[Tensor]:
        return model.step(carry, torch.from_numpy(y_t), noise_var, torch.randn(shape))[0]

    @torch.inference_mode()
    def run(threads: int) -> Sample:
        torch.set_num_threads(threads)
        return latencies(step, model.start(), measurements)

    return fastest(partial(run, threads) for threads in {1, cores()})


def _set_up(plan: Plan, recording: Recording) -> tuple[PaperFilter, Tensor, Tensor]:
    torch.set_flush_denormal(True)  # as XLA does; tiny particle weights are slow otherwise
    torch.set_num_threads(cores())
    torch.manual_seed(0)
    data = read(recording.path(plan.scratch))
    y = torch.from_numpy(data.y).transpose(0, 1).contiguous()
    return PaperFilter(plan.scratch / "weights.npz"), y, torch.from_numpy(data.noise_var).flatten()

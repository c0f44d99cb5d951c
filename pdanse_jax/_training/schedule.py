"""How long a network is trained, and when training stops early."""

import numpy as np

from .._core.linalg import UNROLL_LIMIT
from .._core.method import Method
from .._core.model import Model

_PAPER_EPOCHS = 6000
_MOST_PASSES = 400
_PATIENCE = 0.2  # of the run
_LEAST_PROGRESS = 5e-4  # nats per step


def step_count(model: Model, num_windows: int, length: int) -> int:
    method, size = model.method, model.sensor.state_dim
    if method.schedule == "paper":
        return _PAPER_EPOCHS * -(-num_windows // method.batch_size)
    per_pass = num_windows * length / (method.batch_size * min(method.truncation or length, length))
    if method.motion:
        return int(round(np.clip(_MOST_PASSES / 2 * per_pass, 600, 2400), -2))
    if method.truncation is None:  # a step over whole windows does the work of several
        return 1200 if size <= UNROLL_LIMIT else 3000
    # Cheaper steps buy more of them, unless the data would be seen too many times over.
    affordable = np.clip(20_000 / (size + len(model.scaling.y_scale) / 32), 3000, 10_000)
    return int(round(min(affordable, max(_MOST_PASSES * per_pass, 1000)), -2))


def affordable_batch(model: Model) -> int:
    """Fewer windows where each costs more. Many channels also make each say more."""
    cost = (model.sensor.state_dim / 4) ** 2 + len(model.scaling.y_scale) / 16
    return min(model.method.batch_size, 32 if cost < 1.5 else 16 if cost < 4 else 8)


def has_stalled(method: Method, records: list[list[float]], *, open_ended: bool) -> bool:
    """Whether the validation loss has stopped falling. A run of a stated length goes to its end.

    The paper's schedule stops early too, but only after its first third.
    """
    if not records:
        return False
    assert method.steps is not None
    best_step, step = min(records, key=lambda record: record[2])[0], records[-1][0]
    if method.schedule == "paper":
        return step >= method.steps / 3 and step - best_step > method.steps / 10
    earlier = [record[2] for record in records if record[0] <= step - _PATIENCE * method.steps]
    progress = min(earlier, default=np.inf) - min(record[2] for record in records)
    return open_ended and progress < _LEAST_PROGRESS

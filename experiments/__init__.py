"""The experiments behind docs/results.md. Run one with `python -m experiments.<name>`."""

import os

# The EKFs factor a small matrix at every step. On a busy machine OpenBLAS's threads then wait for
# each other many times longer than they work. It reads this when NumPy is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

"""The experiments behind docs/results.md. Run one with `python -m experiments.<name>`."""

"""Fetch the public recordings and convert them: `python -m experiments.download FOLDER`."""

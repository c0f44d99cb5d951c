"""The filter for a large state: a fitted law of motion that carries a full covariance."""

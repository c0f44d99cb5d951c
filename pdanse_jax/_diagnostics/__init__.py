"""Whether a filter worked."""

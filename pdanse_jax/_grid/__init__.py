"""The filter for states on a grid: a learned local law moves a localised ensemble."""

"""How a measurement is taken in."""

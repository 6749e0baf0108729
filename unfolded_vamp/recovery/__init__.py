"""Recovery with nothing to tune: units, parameters and damping are found from the data."""

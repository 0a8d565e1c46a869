"""The device: compute a gradient, report on it, encode it."""

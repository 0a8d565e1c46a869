"""The largest inputs that are taken. Anything larger is refused before any work."""

MAX_DEVICES = 100_000
MAX_BITS = 16
MAX_BUDGET_BYTES = 10**12
MAX_PARAMETERS = 250_000_000
"""A model and its reference vector go down together, so this keeps a message under 2 GB."""

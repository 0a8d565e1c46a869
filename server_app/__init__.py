"""The server: the round loop, evaluation, records and checkpoints."""

"""The server: the round loop, evaluation, records and checkpoints."""

if __name__ != "spfl.server_app":  # A second name would make a second copy of every class.
    raise ImportError("Import this folder as spfl.server_app.")

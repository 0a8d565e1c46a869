"""The device: compute a gradient, report on it, encode it."""

if __name__ != "spfl.client_app":  # A second name would make a second copy of every class.
    raise ImportError("Import this folder as spfl.client_app.")

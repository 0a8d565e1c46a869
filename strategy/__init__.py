"""The methods: what the server asks of the devices, and what it makes of their packets."""

if __name__ != "spfl.strategy":  # A second name would make a second copy of every class.
    raise ImportError("Import this folder as spfl.strategy.")

"""The radio: the cell, the fading, and which packets get through."""

if __name__ != "spfl.channel":  # A second name would make a second copy of every class.
    raise ImportError("Import this folder as spfl.channel.")

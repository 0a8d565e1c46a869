"""Settings: Hydra's YAML, the schema that checks it, and the files that it names."""

if __name__ != "spfl.conf":  # A second name would make a second copy of every class.
    raise ImportError("Import this folder as spfl.conf.")

"""Settings: Hydra's YAML, the schema that checks it, and the files that it names."""

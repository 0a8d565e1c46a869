"""A run's folder: its tables, checkpoint, fingerprint and picture."""

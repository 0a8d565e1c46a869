"""The radio, and what goes over it."""

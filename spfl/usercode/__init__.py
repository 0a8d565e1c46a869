"""Finding, importing and hashing a user's own code."""

"""`spfl compare`: tune every method alike, then judge them on fresh, paired seeds."""

"""Many runs from one command, on Hydra's multirun."""

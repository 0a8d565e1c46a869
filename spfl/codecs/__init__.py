"""Ways to turn a gradient into packets and back."""

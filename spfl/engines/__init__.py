"""Where the devices run: in this process, on Ray, or as SuperNodes."""

"""An ordinary Flower app. The lines that end in `# spfl` put it on a fading uplink."""

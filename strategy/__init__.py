"""The methods: what the server asks of the devices, and what it makes of their packets."""

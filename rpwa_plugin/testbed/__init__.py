"""The emulated network, its measurement, and the servers and containers on it."""

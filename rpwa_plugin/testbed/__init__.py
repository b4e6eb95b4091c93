"""The emulated network, its probes and its containers."""

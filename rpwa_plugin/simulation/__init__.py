"""Simulating a plan's queues, for as many requests as a verdict needs."""

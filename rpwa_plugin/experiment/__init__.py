"""A run from start to end. Begin with `testbed.Testbed`, whose stages call the parts.

Under load, `changes` knows the events. `watch` and `reactor` don't: they have only the network.
"""

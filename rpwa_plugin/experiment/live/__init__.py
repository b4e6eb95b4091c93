"""A testbed under load: changes to it, watching it, and reacting to what is seen.

`changes` knows the events. The watchers and the reactor don't: they have only the network.
"""

"""The child process in which a Mininet script is read. It is never imported into rpwa's own.

`main` runs the script, on the `stand_ins` for Mininet and its `forks`, which fill a `recording`.
`confinement` keeps the script from acting on the machine.
"""

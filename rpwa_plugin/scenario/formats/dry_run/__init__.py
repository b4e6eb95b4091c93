"""The child process in which a Mininet script is read. It changes Python and Mininet for good.

`main` runs the script, on the `stand_ins` for Mininet and its `forks`, which fill a `recording`.
`choosing` builds a topology that the script only offers, and `confinement` keeps the script from
acting on the machine.
"""

"""RPWA-D: size the apps for the worst delay (DALA), then buy servers for them (MESD)."""

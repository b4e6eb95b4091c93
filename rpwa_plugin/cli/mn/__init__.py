"""rpwa inside stock `mn`, and at the `mininet>` prompt."""

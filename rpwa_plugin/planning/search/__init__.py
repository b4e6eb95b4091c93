"""Local search: each move changes a `Layout`, and asks it what fits."""

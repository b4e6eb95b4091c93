"""Reading and validating scenarios."""

"""Mixed-integer programs, and what solves them."""

"""Linux calls and helper processes, shared by the stages that need root."""

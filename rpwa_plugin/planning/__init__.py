"""From a scenario and its path delays to a plan."""

"""From samples to verdicts, tables and the run's folder."""

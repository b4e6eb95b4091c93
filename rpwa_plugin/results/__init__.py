"""From a run's samples to verdicts, and the run's folder."""

"""What the user states: a prior, a simulator and an observation."""

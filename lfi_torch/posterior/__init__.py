"""The result of a run, its samplers and its plots."""

"""The default method on a study: several experiments, and parameters that vary between them."""

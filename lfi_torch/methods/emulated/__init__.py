"""The default method: a surrogate of the summaries themselves gives the likelihood."""

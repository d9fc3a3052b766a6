"""Distances between a simulation's summaries and the observed ones."""

from lfi_torch.problem.distances import euclidean

__all__ = ["euclidean"]

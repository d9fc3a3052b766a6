"""The papers' simulators. Each function gives a `Task`: a problem, its truth, and a reference."""

from lfi_torch.tasks.navigation import navigation_world
from lfi_torch.tasks.task import Task
from lfi_torch.tasks.toys import te1, te2, te3
from lfi_torch.tasks.tuberculosis_model import tuberculosis

__all__ = ["Task", "navigation_world", "te1", "te2", "te3", "tuberculosis"]

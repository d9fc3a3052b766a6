"""Pictures of a run. Each is a matplotlib figure that is returned, not shown."""

from lfi_torch.diagnostics.plots import fit, outputs, progress, residuals, simulations

__all__ = ["fit", "outputs", "progress", "residuals", "simulations"]

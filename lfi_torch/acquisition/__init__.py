"""Rules that choose the next simulation. Each is a BoTorch acquisition function, to maximise."""

from lfi_torch.acquisition.lcb import LCB

__all__ = ["LCB"]

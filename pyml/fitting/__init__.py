"""From a user's file to a saved model, and from that to predictions."""

from pyml.fitting.dataset import load_xy

__all__ = ["load_xy"]

"""Data in blocks of rows, which stream from disk or live on a cluster, and the one objective over them."""

from pyml.blocks.arrays import open_blocks

__all__ = ["open_blocks"]

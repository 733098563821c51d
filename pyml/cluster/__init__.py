"""Fits and sweeps on a ``dask.distributed`` cluster. It needs the ``dask`` extra."""

from pyml.cluster.client import connect

__all__ = ["connect"]

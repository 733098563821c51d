"""Fits and sweeps on a ``dask.distributed`` cluster. All but ``client`` need the ``dask`` extra to import."""

from pyml.cluster.client import connect

__all__ = ["connect"]

"""A linear model's objective over blocks of rows. Blocks return only sums, and rows drawn for a sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyml.blocks.base import Block, Blocks
from pyml.core.errors import InputError
from pyml.core.types import Array, Indices
from pyml.finitesum.linear import LinearModel, LinearSum
from pyml.finitesum.samples import Samples


@dataclass(frozen=True)
class Classes:
    """The sorted labels, and the weight of each if they differ."""

    labels: NDArray[Any]
    weights: Array | None = None

    def samples(self, block: Block) -> Samples:
        """A block with its labels numbered and its weights complete."""
        codes = np.searchsorted(self.labels, block.y)
        weights = block.weights
        if self.weights is not None:
            weights = self.weights[codes] * (1.0 if weights is None else weights)
        return Samples.of(block.X, codes, weights)


class BlockSum(LinearSum):
    """The objective on ``blocks``, which hold ``sizes`` rows. Rows are numbered through the blocks in order.

    A subset is drawn by row number, so it is uniform over all rows however they are sorted or split.
    """

    def __init__(
        self,
        model: LinearModel,
        blocks: Blocks,
        sizes: Sequence[int],
        classes: Classes,
        *,
        sample_limit: int,
        mean_weight: float = 1.0,
    ) -> None:
        super().__init__(model, sum(sizes), mean_weight)
        self.sample_limit = min(sample_limit, self.n)
        self._blocks, self._classes = blocks, classes
        self._starts = np.cumsum([0, *sizes])
        self._filled = np.flatnonzero(sizes).tolist()

    def sum_blocks(self, function: Callable[..., Array], *args: Any) -> Array:
        arguments = dict.fromkeys(self._filled, (self._classes, self.model.n_features, function, args))
        sums = iter(self._blocks.map_some(_block_sum, arguments))
        return sum(sums, start=next(sums))

    def take(self, rows: Indices) -> Samples:
        rows = np.sort(rows)
        cuts = np.searchsorted(rows, self._starts)
        arguments = {
            i: (self._classes, self.model.n_features, rows[cuts[i] : cuts[i + 1]] - self._starts[i])
            for i in np.flatnonzero(np.diff(cuts)).tolist()
        }
        return _joined(iter(self._blocks.map_some(_block_rows, arguments)), len(rows))


def _block_sum(
    block: Block, classes: Classes, width: int, function: Callable[..., Array], args: tuple
) -> Array:
    check_width(block.X, width)
    samples = classes.samples(block)
    sums = function(samples, *args)
    # A bad entry spoils the sums, so sound data never pays for a search.
    if not np.isfinite(sums).all():
        check_finite(samples.X)
    return sums


def _block_rows(block: Block, classes: Classes, width: int, rows: Indices) -> Samples:
    check_width(block.X, width)
    X = block.X.tocsr() if hasattr(block.X, "tocsr") else block.X
    weights = None if block.weights is None else block.weights[rows]
    samples = classes.samples(Block(X[rows], block.y[rows], weights))
    check_finite(samples.X)
    return samples


def _joined(pieces: Any, rows: int) -> Samples:
    """One block from many. Dense pieces are copied in as they arrive, so that the rows are held only once."""
    sparse, targets, weights = [], [], []
    X, done = None, 0
    for piece in pieces:
        if X is None and not sparse and not isinstance(piece.matrix, tuple):
            X = np.empty((rows, piece.n_features))
        if X is None:
            sparse.append(piece.X)
        else:
            X[done : done + len(piece)] = piece.X.toarray() if isinstance(piece.matrix, tuple) else piece.X
        done += len(piece)
        targets.append(piece.targets)
        weights.append(piece.weights)
    if X is None:
        import scipy.sparse as sp

        X = sp.vstack([sp.csr_array(part) for part in sparse], format="csr")
    return Samples.of(X, np.concatenate(targets), np.concatenate(weights))


def check_width(X: Any, width: int) -> None:
    """Refuse a block of another width, which the kernels would read out of bounds."""
    if X.ndim != 2 or X.shape[1] != width:
        raise InputError(f"a block of X has the shape {X.shape}, where {width} columns are expected")


def check_finite(X: Any) -> None:
    """Refuse an array or a CSR matrix that holds NaN or infinity."""
    if not np.isfinite(X.data if hasattr(X, "tocsr") else X).all():
        raise InputError("X holds NaN or infinity; fill or drop those entries")

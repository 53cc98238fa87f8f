"""Linear maps between flat NumPy arrays. A derivative that is written as one can be applied both ways."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

Matrix: TypeAlias = sparse.csr_array
Linear: TypeAlias = LinearOperator | Matrix
Apply: TypeAlias = Callable[[np.ndarray], np.ndarray]


def operator(shape: tuple[int, int], push: Apply, pull: Apply) -> LinearOperator:
    return LinearOperator(shape, matvec=push, rmatvec=pull, dtype=float)


def entries(shape: tuple[int, int], *triples: tuple[ArrayLike, ArrayLike, ArrayLike]) -> Matrix:
    """From rows, columns and values that broadcast against each other. Values in the same place add up."""
    parts = zip(*(np.broadcast_arrays(*triple) for triple in triples), strict=True)
    rows, columns, values = (np.concatenate([each.ravel() for each in part]) for part in parts)
    kept = values != 0
    return Matrix((values[kept].astype(float), (rows[kept], columns[kept])), shape=shape)


def diagonal(values: np.ndarray) -> Matrix:
    count = values.size
    return Matrix((values.ravel().astype(float), np.arange(count), np.arange(count + 1)), shape=(count, count))


def picking(columns: np.ndarray, size: int) -> Matrix:
    """`x[columns]`, flat."""
    return Matrix((np.ones(columns.size), columns.ravel(), np.arange(columns.size + 1)), shape=(columns.size, size))


def chained(*factors: Linear) -> LinearOperator:
    """The product, which is never multiplied out."""
    transposes = [factor.T for factor in factors]

    def through(maps: Sequence[Linear]) -> Apply:
        def apply(x: np.ndarray) -> np.ndarray:
            for each in maps:
                x = each @ x
            return x

        return apply

    return operator((factors[0].shape[0], factors[-1].shape[1]), through(factors[::-1]), through(transposes))


def stacked(parts: Sequence[Linear]) -> LinearOperator:
    """The results of several maps of the same vector, one after another."""
    ends = np.cumsum([part.shape[0] for part in parts])
    return operator(
        (ends[-1], parts[0].shape[1]),
        lambda x: np.concatenate([part @ x for part in parts]),
        lambda y: np.sum([part.T @ piece for part, piece in zip(parts, np.split(y, ends[:-1]), strict=True)], axis=0),
    )


def side_by_side(parts: Sequence[Linear]) -> LinearOperator:
    """Each map on its own stretch of the vector."""
    rows, columns = np.cumsum([part.shape for part in parts], axis=0).T

    def apply(maps: Sequence[Linear], ends: np.ndarray) -> Apply:
        return lambda x: np.concatenate(
            [each @ piece for each, piece in zip(maps, np.split(x, ends[:-1]), strict=True)]
        )

    return operator((rows[-1], columns[-1]), apply(parts, columns), apply([part.T for part in parts], rows))


def log_sums(log_terms: np.ndarray, groups: ArrayLike, count: int) -> np.ndarray:
    """For each of `count` groups, the log of the sum of its terms. `groups` broadcasts against them."""
    groups, log_terms = np.broadcast_to(groups, log_terms.shape).ravel(), log_terms.ravel()
    largest = np.full(count, -np.finfo(float).max)
    np.maximum.at(largest, groups, log_terms)
    return largest + np.log(np.bincount(groups, np.exp(log_terms - largest[groups]), count))


def shares(log_terms: np.ndarray, groups: ArrayLike, count: int) -> Matrix:
    """The derivative of `log_sums`: each term's share of its group. It is zero for a group that has no finite sum."""
    groups, log_terms = np.broadcast_to(groups, log_terms.shape).ravel(), log_terms.ravel()
    weights = np.nan_to_num(np.exp(log_terms - log_sums(log_terms, groups, count)[groups]), posinf=0)
    return entries((count, len(groups)), (groups, np.arange(len(groups)), weights))


def normalising(log_terms: np.ndarray, groups: ArrayLike, count: int) -> LinearOperator:
    """The derivative of the terms less their `log_sums`."""
    means, spread = shares(log_terms, groups, count), picking(np.broadcast_to(groups, log_terms.shape), count)
    return operator((log_terms.size,) * 2, lambda x: x - spread @ (means @ x), lambda y: y - (y @ spread) @ means)


def centre_of_mass(rise: np.ndarray) -> np.ndarray:
    """Of `exp(rise · s)` for `s` from 0 to 1. It is the derivative of the log of that function's integral."""
    return np.where(np.abs(rise) < 1e-4, 0.5 + rise / 12, -1 / np.expm1(-rise) - 1 / rise)

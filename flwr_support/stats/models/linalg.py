"""Linear algebra that the models share.

A *stack* is an array of shape (models, terms, terms), with one symmetric matrix for each model.
"""

import math

import numpy as np

from flwr_support.stats.matrix import Bits, Floats, Ints

COLLINEAR_LENGTH = 1e-7
"""A vector with no more than this share of its length outside a span lies in it."""


def orthonormal(columns: Floats, least: float = COLLINEAR_LENGTH) -> Floats:
    """An orthonormal basis of the span of ``columns``, of shape (rows, rank).

    A singular value counts towards the rank if it exceeds ``least`` times the largest.
    """
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, singular_values > least * singular_values[0]])


def orthonormal_stack(columns: Floats) -> Floats:
    """For each model, an orthonormal basis of ``columns``, of shape (models, rows, terms).

    The basis is filled up with columns of zeros, where the rank is lower than another model's.
    """
    if not columns.shape[2]:
        return columns
    columns = columns * reciprocal(np.linalg.norm(columns, axis=1, keepdims=True))
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors * (singular_values > COLLINEAR_LENGTH)[:, None])


def without(basis: Floats, columns: Floats) -> Floats:
    """Each model's residuals of ``columns`` on an ``orthonormal_stack``."""
    return np.asarray(columns - basis @ gram(basis, columns))


def independent_terms(stack: Floats, least: Floats | float, order: Ints | None = None) -> Bits:
    """For each model, the terms that are linearly independent of those before them.

    This is Gaussian elimination that skips small pivots. On a correlation matrix, a term's pivot
    is 1 - R² of its regression on the terms kept so far: what regression programs call tolerance.

    Parameters
    ----------
    stack : array of shape (models, terms, terms)
        Cross-products or information matrices, on any scale.
    least : float, or array of shape (terms,)
        The pivot that a term must exceed.
    order : array of shape (terms,)
        Who comes before whom; by default, as they stand.

    Returns
    -------
    array of shape (models, terms)
    """
    rest = correlation_form(stack)
    independent = np.zeros(rest.shape[:2], dtype=bool)
    for term in np.arange(rest.shape[1]) if order is None else order:
        independent[:, term] = (diagonal(rest) > least)[:, term]
        pivot = np.where(independent[:, term], rest[:, term, term], np.inf)
        row = rest[:, term]
        rest -= row[..., None] * (row / pivot[:, None])[:, None]
    return independent


def semidefinite(stack: Floats) -> Floats:
    """The stack without the asymmetry and the negative eigenvalues that rounding leaves."""
    scale = np.sqrt(np.maximum(diagonal(stack), 0))
    eigenvalues, eigenvectors = np.linalg.eigh(scaled(stack, scale))
    roots = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None] * scale[..., None]
    product = roots @ transposed(roots)
    return np.asarray((product + transposed(product)) / 2)


def scaled(stack: Floats, scale: Floats) -> Floats:
    """Each row and column divided by its ``scale``, or zero where that is 0; always finite."""
    shrink = reciprocal(scale)
    return np.clip(np.nan_to_num(stack * shrink[:, None] * shrink[..., None]), -1e100, 1e100)


def correlation_form(stack: Floats) -> Floats:
    """The stack scaled to ones on its diagonal. A term with a zero there keeps it."""
    return scaled(stack, np.sqrt(diagonal(stack)))


def reciprocal(scale: Floats) -> Floats:
    """1 / scale, and 0 where the scale is 0."""
    return 1 / np.where(scale > 0, scale, np.inf)


def diagonal(stack: Floats) -> Floats:
    """Each model's diagonal, as a read-only view of shape (models, terms)."""
    return np.diagonal(stack, axis1=1, axis2=2)


def transposed(matrices: Floats) -> Floats:
    """Each model's matrix, transposed."""
    return matrices.swapaxes(1, 2)


def times_vector(matrices: Floats, vectors: Floats) -> Floats:
    """Each model's matrix times its vector: from shapes (models, a, b) and (models, b)."""
    return np.asarray(np.einsum("mab,mb->ma", matrices, vectors))


def gram(left: Floats, right: Floats) -> Floats:
    """Each model's cross-products L'R, from two arrays of shape (models, rows, terms)."""
    return transposed(left) @ right


def upper(matrix: Floats) -> Floats:
    """The upper triangle with the diagonal, row by row."""
    return np.asarray(matrix[np.tri(len(matrix), dtype=bool).T])


def symmetric(triangle: Floats) -> Floats:
    """The inverse of ``upper``."""
    width = math.isqrt(2 * len(triangle))
    matrix = np.zeros((width, width))
    mask = np.tri(width, dtype=bool).T
    matrix[mask] = matrix.T[mask] = triangle
    return matrix

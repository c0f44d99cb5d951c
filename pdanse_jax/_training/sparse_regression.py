"""Regress each of several targets on some values and on a few of their products.

A law is an array (targets, values, values) of weights on the products, zero below its diagonal.
The first value is one, so the first row is the linear part.
"""

import numpy as np

from .._law.dynamics import PRODUCTS

_NEWCOMERS = 3  # products that each target tries in one call
_RIDGE = 2.0  # as if two more rows had shown no effect


def evaluated(law: np.ndarray, values: np.ndarray) -> np.ndarray:
    first, second = np.nonzero(law.any(0))
    return (values[:, first] * values[:, second]) @ law[:, first, second].T


def refitted(law: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares on the linear part, `law`'s products and those that its residuals point to.

    A term is kept if it is more significant than the best of so many would be by chance.
    """
    count, width = values.shape
    is_product = np.triu(np.ones((width, width), bool)) & (np.arange(width) > 0)[:, None]
    residuals = targets - evaluated(law, values)
    residuals -= residuals.mean(0)
    power = (values**2).T @ values**2 + 1
    tried = (law != 0) & is_product
    for own, residual in zip(tried, residuals.T, strict=True):
        pull = ((values.T * residual) @ values) ** 2 / power
        own.flat[np.argsort(-(pull * (is_product & ~own)).ravel())[:_NEWCOMERS]] = True
    tried[:, 0] = True

    first, second = np.nonzero(tried.any(0))
    terms = (values[:, first] * values[:, second]).astype(float)
    gram, moments = terms.T @ terms + _RIDGE * np.eye(len(first)), terms.T @ targets
    fitted = np.zeros_like(law)
    for index, own in enumerate(tried[:, first, second]):
        (used,) = np.nonzero(own)
        inverse = np.linalg.inv(gram[np.ix_(used, used)])
        weights = inverse @ moments[used, index]
        unexplained = np.sum(targets[:, index].astype(float) ** 2) - weights @ moments[used, index]
        significance = weights**2 / np.diag(inverse) / max(unexplained / count, 1e-30)
        keep = significance > 2 * np.log(is_product.sum())
        keep[0] = True
        keep[width + np.argsort(-significance[width:])[PRODUCTS:]] = False
        used = used[keep]
        weights = np.linalg.solve(gram[np.ix_(used, used)], moments[used, index])
        fitted[index, first[used], second[used]] = weights
    return fitted


def as_terms(law: np.ndarray) -> dict[str, np.ndarray]:
    """In the form that the filter evaluates."""
    products = law[:, 1:].reshape(len(law), -1)
    chosen = np.argsort(-np.abs(products), axis=1, kind="stable")[:, :PRODUCTS]
    first, second = np.divmod(chosen, law.shape[2])
    return {
        "linear": law[:, 0],
        "weights": np.take_along_axis(products, chosen, 1),
        "factors": np.stack([first + 1, second]).astype(law.dtype),
    }


def from_terms(terms: dict[str, np.ndarray]) -> np.ndarray:
    size, width = terms["linear"].shape
    law = np.zeros((size, width, width), terms["linear"].dtype)
    law[np.arange(size)[:, None], *terms["factors"].astype(int)] = terms["weights"]
    law[:, 0] = terms["linear"]
    return law

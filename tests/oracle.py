"""The terms again, written for CVXPY on a flat vector with explicit matrices."""

import math

import cvxpy as cp
import numpy as np


def along(matrix, shape, mode):
    return np.kron(np.kron(np.eye(math.prod(shape[:mode])), matrix), np.eye(math.prod(shape[mode + 1 :])))


def forward(shape, mode):
    n = shape[mode]
    return along(np.vstack([np.diff(np.eye(n), axis=0), np.zeros((1, n))]), shape, mode)


def central(shape, mode):
    return along(np.gradient(np.eye(shape[mode]), axis=0), shape, mode)


def unfolding(x, shape, mode):
    index = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), mode, 0).reshape(shape[mode], -1)
    return cp.reshape(x[index.ravel()], index.shape, order="C")


def nuclear(x, shape, weights):
    return sum(w * cp.normNuc(unfolding(x, shape, m)) for m, w in enumerate(weights) if w)


def tv(x, shape, weights, isotropic=True):
    if isotropic:
        return cp.sum(cp.norm(cp.vstack([w**0.5 * forward(shape, m) @ x for m, w in enumerate(weights)]), axis=0))
    return sum(w * cp.norm1(forward(shape, m) @ x) for m, w in enumerate(weights))


def tubal(x, shape):
    """The tubal nuclear norm of an order-3 tensor: that of its block-circulant matrix, over the tube length."""
    index, n = np.arange(math.prod(shape)).reshape(shape), shape[2]
    blocks = np.block([[index[:, :, (i - j) % n] for j in range(n)] for i in range(n)])
    return cp.normNuc(cp.reshape(x[blocks.ravel()], blocks.shape, order="C")) / n


def tube_variation(x, shape):
    tubes = (cp.reshape(central(shape, mode) @ x, (-1, shape[2]), order="C") for mode in (0, 1))
    return sum(cp.sum(cp.norm(rows, axis=1)) for rows in tubes)


def agreement(x, values, mask, noise=None, sigma=0.0, ratio=1.0):
    where = np.flatnonzero(mask.numpy().ravel())
    misfit = x[where] - values.numpy().ravel()[where]
    if noise is None:
        return [misfit == 0]
    if noise == "gaussian":
        return [cp.norm(misfit) <= sigma * (ratio * len(where)) ** 0.5]
    return [cp.norm1(misfit) <= sigma * ratio * len(where)]


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


def value_at(objective, x, point):
    x.value = point.detach().numpy().ravel()
    return objective.value

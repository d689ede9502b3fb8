"""The adjusted score as Fang, Zhao and Shao print it, for their case B, in vectorised numpy.

Step 1 sums over all pairs of rows, and step 2 averages 10,000 draws of the missing covariate in
each row. Newton's method has analytic derivatives and one start, and the draws are made once.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

DRAWS = 10_000
_BLOCK = 100


def logistic_fit(x: np.ndarray, y: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
    beta = np.zeros(x.shape[1])
    for _ in range(50):
        mean = expit(x @ beta + offset)
        step = np.linalg.solve((x.T * mean * (1 - mean)) @ x, x.T @ (y - mean))
        beta += step / max(4 * np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-9:
            break
    return beta


def first_step(
    theta: np.ndarray, y: np.ndarray, u: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's estimating function and the Hessian, in (alpha, beta, gamma, log sd)."""
    rows, hessian, sd = np.zeros((len(z), 6)), np.zeros((6, 6)), np.exp(theta[5])
    seen = np.flatnonzero(~np.isnan(u))
    for block in np.array_split(seen, len(seen) // _BLOCK + 1):
        own, ui, yi = (np.arange(len(block)), block), u[block, None], y[block, None]
        mean, error = (
            expit(theta[0] + theta[1] * ui + theta[2] * z),
            (ui - theta[3] - theta[4] * z**2) / sd,
        )
        weight = np.where(yi == 1, mean, 1 - mean) * np.exp(-0.5 * error**2)
        weight /= weight.sum(axis=1, keepdims=True)
        residual, slope = yi - mean, error / sd
        scores = np.stack([residual, residual * ui, residual * z, slope, slope * z**2, error**2])
        scores -= (scores * weight).sum(axis=2, keepdims=True)
        rows[block] += scores[:, *own].T
        weighted = scores * weight
        rows -= weighted.sum(axis=1).T
        hessian -= weighted.reshape(6, -1) @ scores.reshape(6, -1).T
        weight[own] -= 1
        spread, one = weight * mean * (1 - mean), np.ones_like(ui)
        left, right = np.hstack([one, ui, one]), np.column_stack([z**0, z**0, z])
        for a in range(3):
            hessian[a, :3] += ((left * left[:, [a]]).T @ spread * (right * right[:, [a]]).T).sum(
                axis=1
            )
        w = np.column_stack([z**0, z**2])
        hessian[3:5, 3:5] += (w.T * weight.sum(axis=0)) @ w / sd**2
        hessian[3:5, 5] += (cross := 2 * (weight * slope).sum(axis=0) @ w)
        hessian[5, 3:5] += cross
        hessian[5, 5] += 2 * (weight * error**2).sum()
    return rows, hessian


def adjusted_score(data: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The estimates of (intercept, u, z) and their standard errors."""
    y, u, z = (data[name].to_numpy(dtype=float) for name in "yuz")
    seen, ones = ~np.isnan(u), np.ones(len(y))
    start = logistic_fit(np.column_stack([ones, u, z])[seen], y[seen])
    gamma, squares = np.linalg.lstsq(np.column_stack([ones, z**2])[seen], u[seen])[:2]
    theta = np.concatenate([start, gamma, 0.5 * np.log(squares / seen.sum())])
    for _ in range(50):
        rows, hessian = first_step(theta, y, u, z)
        curvature, axes = np.linalg.eigh(-hessian)
        step = axes @ (axes.T @ rows.sum(axis=0) / np.abs(curvature))
        if np.abs(step).max() < 1e-6:
            break
        theta += step / max(np.abs(step).max(), 1)
    noise = rng.standard_normal((len(y), DRAWS))

    def imputed(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The design at u*, and the mean outcome; ``at`` is theta with step 2's alpha."""
        centre = at[0] + at[1] * (at[3] + at[4] * z**2) + at[2] * z
        parts = zip(
            *(np.array_split(a, len(y) // _BLOCK + 1) for a in (centre, noise)), strict=True
        )
        mean = np.concatenate(
            [expit(c[:, None] + at[1] * np.exp(at[5]) * e).mean(axis=1) for c, e in parts]
        )
        return np.column_stack([ones, (logit(mean) - at[0] - at[2] * z) / at[1]]), mean

    def equations(at: np.ndarray) -> np.ndarray:
        x, mean = imputed(at)
        return x * (y - mean)[:, None]

    second = np.concatenate([start[:2], theta[2:]])
    for _ in range(100):
        before, second[:2] = second[:2].copy(), logistic_fit(imputed(second)[0], y, second[2] * z)
        if np.abs(second[:2] - before).max() < 1e-5:
            break
    own = equations(second)
    slopes = np.column_stack(
        [(equations(second + e) - own).sum(axis=0) * 1e6 for e in 1e-6 * np.eye(6)]
    )
    first = -np.linalg.solve(hessian, rows.T).T
    alpha = -np.linalg.solve(slopes[:, :2], (own + first[:, 2:] @ slopes[:, 2:].T).T).T
    return second[:3], np.linalg.norm(np.column_stack([alpha, first[:, 2]]), axis=0)

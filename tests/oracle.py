"""The algorithm as the paper writes it: NumPy, natural parameters, one inverse per iteration.

It shares no code with the package. The tests hold the network to it, and the benchmark times it.
"""

import numpy as np


def clip(theta, low=1e-12, high=1e12):
    natural, precision = theta
    bounded = np.clip(precision, low, high)
    return natural / precision * bounded, bounded


def mix(a, first, b, second):
    return a * first[0] + b * second[0], a * first[1] + b * second[1]


def denoise(theta, rho, prior_variance):
    natural, precision = theta
    h = 1.0 if np.iscomplexobj(natural) else 0.5
    v = 1 / (1 / prior_variance + precision)
    mu = natural * v
    logit = np.log(rho / (1 - rho)) + h * np.log(v / prior_variance) + h * abs(mu) ** 2 / v
    p = 1 / (1 + np.exp(-logit))
    return p * mu, p * v + p * (1 - p) * abs(mu) ** 2


def vamp(A, y, noise_var, rho, d, e, variances="average", damping="cNLE", equalize=False):
    """The estimate after each iteration, for one signal."""
    N = A.shape[1]
    c = np.linalg.norm(A, axis=0) if equalize else np.ones(N)
    A = A / c

    def belief(mean, variance):
        if variances == "average":
            variance = np.full(N, variance.mean())
        return mean / variance, 1 / variance

    to_linear = signal = belief(np.zeros(N, dtype=y.dtype), rho * c**2)
    estimates = []
    for d_k, e_k in zip(d, e, strict=True):
        x = to_linear[0] / to_linear[1]
        inverse = np.linalg.inv(A.conj().T @ A + e_k * noise_var * np.diag(to_linear[1]))
        mean = x + inverse @ (A.conj().T @ (y - A @ x))
        channel = clip(belief(mean, e_k * noise_var * np.diag(inverse).real))
        if damping == "oLE":
            channel = mix(d_k, channel, 1 - d_k, signal)
        to_prior = clip(mix(e_k, channel, -e_k, to_linear))
        mean, variance = denoise(to_prior, rho, c**2)
        estimates.append(mean / c)
        new = clip(belief(mean, variance), 1e-8, 1e8)
        if damping == "oNLE":
            new = mix(d_k, new, 1 - d_k, channel)
        if damping == "cNLE":
            new = mix(d_k, new, 1 - d_k, signal)
        signal = new
        to_linear = clip(mix(1, signal, -1 / e_k, to_prior))
    return np.array(estimates)

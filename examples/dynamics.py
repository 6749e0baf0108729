"""System identification: the Lorenz equations, picked from 20 monomials by noisy velocities."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import odeint
from sklearn.preprocessing import PolynomialFeatures

from unfolded_vamp import recover

SIZE = int(sys.argv[1]) if sys.argv[1:] else 300  # observed states


def lorenz(state: np.ndarray, _: float = 0) -> np.ndarray:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


states = odeint(lorenz, [-8, 8, 27], np.linspace(0, 15, SIZE))
monomials = PolynomialFeatures(degree=3).fit(states)
A = monomials.transform(states)
velocities = lorenz(states.T) + np.random.default_rng(0).normal(size=(3, SIZE))

result = recover(A, velocities)

names = monomials.get_feature_names_out(["x", "y", "z"])
for variable, weights, likely in zip("xyz", result.x, result.support_probability, strict=True):
    terms = [f"{weights[j]:+.2f} {names[j]}" for j in np.flatnonzero(likely > 0.5)]
    print(f"d{variable}/dt =", *terms)

time = np.linspace(0, 15, 3000)
found = odeint(lambda state, _: result.x @ monomials.transform([state])[0], states[0], time)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
left.plot(states[:, 0], states[:, 2], ".")
left.set(title="observed states", xlabel="x", ylabel="z")
right.plot(found[:, 0], found[:, 2], linewidth=0.7)
right.set(title="a run of the recovered equations", xlabel="x")
figure.savefig("dynamics.png")

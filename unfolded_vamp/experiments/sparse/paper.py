"""Facts from Sippel and Fischer, "Stabilization Techniques for Iterative Algorithms in Compressed
Sensing". Its scores are only ever shown as labelled references beside measured ones."""

from typing import NamedTuple

LAYERS = 20
VARIANCES = ("average", "individual")
NOISE_VAR = 10**-1.7
D_RANGE = (0.2, 1.0)
E_RANGE = (0.6, 3.5)


class PaperRow(NamedTuple):
    d: float
    e: float
    nmse: float


TABLE = {
    ("average", "none"): PaperRow(1.0, 1.0, 1.2229e-3),
    ("average", "oNLE"): PaperRow(0.51, 0.65, 3.9894e-4),
    ("average", "oLE"): PaperRow(0.55, 0.65, 3.9970e-4),
    ("average", "cNLE"): PaperRow(0.53, 0.64, 3.9759e-4),
    ("individual", "none"): PaperRow(1.0, 1.0, 3.9304e-4),
    ("individual", "oNLE"): PaperRow(0.58, 3.31, 3.5036e-4),
    ("individual", "oLE"): PaperRow(0.39, 3.34, 3.4939e-4),
    ("individual", "cNLE"): PaperRow(0.62, 3.30, 3.5025e-4),
}

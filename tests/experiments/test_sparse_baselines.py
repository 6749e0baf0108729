import numpy as np
import torch
from sklearn.linear_model import orthogonal_mp

from tests.helpers import decibels, on_matrix
from unfolded_vamp.experiments.baselines import omp, sbl


def test_omp_equals_that_of_scikit_learn():
    torch.manual_seed(0)
    A = torch.nn.functional.normalize(torch.randn(20, 50).double(), dim=0)
    _, y, noise_var = on_matrix(A, 4, 15, 10)
    for stop in ({"n_nonzero_coefs": 5}, {"tol": 20 * noise_var}):
        theirs = orthogonal_mp(A.numpy(), y.numpy().T, **stop).T
        np.testing.assert_allclose(
            omp.estimate(A[None], y[None], 0.0, **stop)[0], theirs, atol=1e-9
        )


def test_both_recover_complex_groups_that_single_snapshots_cannot_show():
    torch.manual_seed(0)
    A = torch.randn(16, 40, dtype=torch.complex128) * torch.linspace(0.5, 2, 40)
    x, y, _ = on_matrix(A, 8, 200, 4, snapshots=12)
    x, y = x.flatten(0, 1), y.flatten(0, 1)[None]
    assert decibels(sbl.estimate(A[None], y, 0.0, 12)[0], x) < -60
    assert decibels(omp.estimate(A[None], y, 0.0, 12)[0], x) < -60
    assert decibels(omp.estimate(A[None], y, 0.0)[0], x) > -20

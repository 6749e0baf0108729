import warnings

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.fft
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tests.helpers import PEAK, assert_same, command, decibels, flat, problem, python
from unfolded_vamp import (
    Belief,
    InputError,
    Operator,
    SubsampledDCT,
    UnfoldedVAMP,
    as_operator,
    load_pretrained,
    recover,
)
from unfolded_vamp.operators import matrix_free

pytestmark = pytest.mark.filterwarnings("error")
SMALL = {"N": 60, "M": 30, "s": 3}


class Products(Operator):
    def __init__(self, matrix, transposed=None):
        super().__init__(matrix.shape)
        self.matrix = matrix
        self.transposed = transposed

    def forward(self, x):
        return x @ self.matrix.T

    def adjoint(self, y):
        return y @ (self.matrix.conj() if self.transposed is None else self.transposed)


FORMS = {
    "LinearOperator": lambda A: aslinearoperator(A.numpy()),
    "PyLops": lambda A: pylops.MatrixMult(A.numpy(), dtype=A.numpy().dtype),
    "sparse tensor": lambda A: A.to_sparse(),
    "sparse array": lambda A: scipy.sparse.csc_array(A.numpy()),
    "subclass": Products,
    "composed": lambda A: as_operator(2 * torch.eye(len(A))) @ Products(A / 2),
    "DataFrame": lambda A: pd.DataFrame(A.numpy()),
}


@pytest.fixture
def all_large(monkeypatch):
    """No operator counts as small, so each takes the path of the large ones."""
    monkeypatch.setattr(matrix_free, "SMALL", 0)


@pytest.fixture
def decompositions(monkeypatch):
    calls = []
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda G: calls.append(1) or eigh(G))
    return calls


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_small_operator_gives_the_result_of_its_array(form, is_complex):
    A, y, _, noise_var, prior = flat(4, complex=is_complex, **SMALL)
    torch.testing.assert_close(recover(FORMS[form](A), y).x, recover(A, y).x, atol=1e-6, rtol=0)
    net = UnfoldedVAMP(prior, 3, "individual")
    assert_same(net(FORMS[form](A), y, noise_var), net(A, y, noise_var))


@pytest.mark.parametrize(
    ("form", "family"),
    [
        ("LinearOperator", {}),
        ("PyLops", {"complex": True}),
        ("sparse tensor", {"M": 300}),
        ("sparse array", {"complex": True}),
        ("composed", {"condition_number": 30, "noise_var": 1e-4, "power_profile": 1}),
    ],
)
def test_a_large_operator_is_within_a_tenth_of_its_array(form, family, all_large, monkeypatch):
    A, y, x, *_ = problem(16, **family)
    expected = decibels(recover(A, y).x, x)
    monkeypatch.setattr(matrix_free.MatrixFree, "_materialised", None)
    result = recover(FORMS[form](A), y)
    assert decibels(result.x, x) == pytest.approx(expected, abs=10 * np.log10(1.1))


@pytest.mark.parametrize("M", [40, 90])
def test_the_derived_quantities_of_a_large_operator(M, all_large):
    A, y, x, *_ = problem(3, N=60, M=M, s=3)
    belief = Belief(x + 0.1, torch.tensor([4.0]))
    covariance = torch.linalg.inv(A.T @ A / 0.02 + 4 * torch.eye(60))
    found = Products(A).lmmse(y, belief, 0.02)
    expected = (y @ A / 0.02 + 4 * belief.mean) @ covariance
    torch.testing.assert_close(found.mean, expected, atol=5e-3, rtol=0)
    assert 1 / found.precision.numpy() == pytest.approx(covariance.diag().mean().item(), rel=0.05)
    assert (Products(A).column_norms() / A.norm(dim=0)).log().std() < 0.12
    torch.testing.assert_close(Products(A).to_dense(), A)


@pytest.mark.parametrize("form", ["LinearOperator", "sparse tensor", "subclass"])
def test_gradients_pass_through_conjugate_gradients(form, all_large):
    A, y, x, noise_var, prior = flat(8, snr_db=20, N=200, M=100, s=8)

    def gradient(A):
        net = UnfoldedVAMP(prior, 3, equalize=False).double()
        (net(A, y, noise_var).mean - x).square().sum().backward()
        return torch.cat([weight.grad for weight in net.parameters()])

    assert (gradient(FORMS[form](A)) - gradient(A)).norm() < 0.05 * gradient(A).norm()


def test_an_operators_own_parameters_get_their_gradient():
    A, y, _, noise_var, prior = flat(2, **SMALL)
    net = UnfoldedVAMP(prior, 2)
    A.requires_grad_()
    ours, dense = (
        torch.autograd.grad(net(B, y, noise_var).mean.sum(), A) for B in (Products(A), A)
    )
    torch.testing.assert_close(ours, dense)


def test_a_large_sparse_matrix_reaches_40_db_in_under_2_gb():
    error, converged, peak = python(
        "import numpy as np, scipy.sparse, unfolded_vamp as uv\n"
        "random, M, N = np.random.default_rng(0), 30_000, 60_000\n"
        "places = random.integers(M, size=24 * N), np.arange(N).repeat(24)\n"
        "A = scipy.sparse.coo_array((random.choice([-1.0, 1.0], 24 * N), places), (M, N))\n"
        "x = random.normal(size=N) * (random.random(N) < 0.05)\n"
        "result = uv.recover(A, A @ x + 0.02 * random.normal(size=M))\n"
        "error = ((result.x - x) ** 2).sum() / (x @ x)\n"
        f"print(error, result.converged, {PEAK})"
    ).split()
    assert float(error) < 1e-4 and converged == "True" and int(peak) * 1024 < 2e9


def test_a_sparse_file_stays_sparse(tmp_path):
    N = 30_000  # too large to be written out
    x = np.zeros(N)
    x[::100] = 1
    scipy.sparse.save_npz(tmp_path / "A.npz", 2 * scipy.sparse.eye_array(N, format="csr"))
    np.save(tmp_path / "y.npy", 2 * x + 0.01 * np.random.default_rng(0).normal(size=N))
    command("recover", tmp_path / "A.npz", tmp_path / "y.npy", "-o", tmp_path / "x.npy")
    assert decibels(np.load(tmp_path / "x.npy"), x) < -40


def test_the_same_call_gives_the_same_result_and_draws_no_global_numbers(all_large):
    A, y, *_ = flat(2, **SMALL)
    state = torch.get_rng_state()
    assert torch.equal(recover(Products(A), y).x, recover(Products(A), y).x)
    assert torch.equal(state, torch.get_rng_state())


def test_an_unfinished_solve_warns(all_large):
    A, y, _, _, prior = flat(2, N=800, M=400, condition_number=1e6)
    with pytest.warns(RuntimeWarning, match="Conjugate gradients"):
        UnfoldedVAMP(prior, 1)(Products(A), y + 1e-3, 1e-14)


def test_mistakes_in_the_adjoint_are_named():
    A, y, *_ = flat(complex=True, **SMALL)

    class Half(Operator):
        def forward(self, x):
            return x @ A.T

    cases = [
        (Half(A.shape), "no adjoint"),
        (LinearOperator(A.shape, A.numpy().dot), "no adjoint"),
        (Products(A, 2 * A.conj()), "adjoint fails the dot test.*2 times"),
        (Products(A, A), "adjoint fails the dot test.*conjugate"),
        (Products(A, A.T), "adjoint must act on the last axis"),
        (as_operator(torch.eye(30)) @ Products(A, A), "dot test"),
    ]
    for operator, message in cases:
        with pytest.raises(InputError, match=message):
            recover(operator, y)


def test_products_for_single_vectors_or_single_precision_work():
    rows = np.arange(0, 64, 2)
    matrix = scipy.fft.dct(np.eye(64), axis=0)[rows]
    operator = LinearOperator(matrix.shape, lambda x: scipy.fft.dct(x)[rows], matrix.T.dot)
    np.testing.assert_allclose(as_operator(operator).to_dense(), matrix, atol=1e-12)
    A, y, x, *_ = flat(4, **SMALL)
    assert decibels(recover(Products(A.float()), y).x, x) < -30
    assert decibels(recover(Products(A), 1j * y).x, 1j * x) < -25


def test_the_matmul_sign_composes_and_multiplies():
    A = flat(**SMALL)[0].numpy()
    dct = SubsampledDCT(60, range(60))
    expected = A @ scipy.fft.dct(np.eye(60), axis=0, norm="ortho")
    for composed in (as_operator(A) @ dct, scipy.sparse.csr_array(A) @ dct):
        np.testing.assert_allclose(composed.to_dense(), expected, atol=1e-12)
        np.testing.assert_allclose(composed @ A[0], expected @ A[0], atol=1e-12)
    np.testing.assert_allclose(A @ dct, expected, atol=1e-12)
    with pytest.raises(InputError, match="cannot be composed"):
        dct @ as_operator(A)


def test_nullable_columns():
    A = np.random.default_rng(0).integers(0, 2, (20, 4))
    table = pd.DataFrame(A, columns=list("abcd"))
    table = table.astype({"a": "Int64", "b": "Float64", "c": "boolean"})
    y = pd.Series(A[:, 2], dtype="Int64")
    np.testing.assert_allclose(recover(table, y).x, [0, 0, 1, 0], atol=1e-5)
    table.loc[3, "b"] = pd.NA
    with pytest.raises(InputError, match="row 3 of the column 'b'"):
        recover(table, y)
    with pytest.raises(InputError, match="column 'b'"):
        as_operator(table.assign(b="text"))


@pytest.mark.parametrize("form", [torch.Tensor.float, torch.Tensor.numpy, Products])
def test_a_prepared_matrix_is_kept_by_recover_and_across_dtypes(form, decompositions):
    A, y, _, noise_var, _ = flat(8)
    net = load_pretrained("fast")
    prepared = net.prepare(form(A))
    for _ in range(2):
        net(prepared, y, noise_var)
        recover(prepared, y)
        recover(prepared, y.float())
        recover(prepared, y, model=net)
    assert len(decompositions) == 1


def test_a_prepared_batch_of_matrices_is_kept_by_recover(decompositions):
    A, y, *_ = flat(4)
    prepared = UnfoldedVAMP.prepare(torch.stack([A, -A]))
    recover(prepared, torch.stack([y, y]))
    count = len(decompositions)
    recover(prepared, torch.stack([y, y]))
    assert len(decompositions) == count > 0


@pytest.mark.parametrize("form", [torch.Tensor.detach, torch.Tensor.numpy, Products])
def test_a_prepared_matrix_follows_changes_in_place(form):
    A, y, _, noise_var, prior = flat(2, **SMALL)
    net = UnfoldedVAMP(prior, 3)
    prepared = net.prepare(form(A))
    net(prepared, y, noise_var)
    A.numpy()[:, [0, 1]] = A.numpy()[:, [1, 0]]  # which torch's version counter does not see
    assert_same(net(prepared, y, noise_var), net(A, y, noise_var))


def test_a_prepared_matrix_can_be_trained():
    warnings.filterwarnings("ignore", ".*stopped short")  # as two layers do
    A, y, x, noise_var, prior = flat(2, **SMALL)
    net = UnfoldedVAMP(prior, 2, equalize=True)
    prepared = net.prepare(A.requires_grad_())
    for _ in range(3):
        losses = ((net(B, y, noise_var).mean - x).square().sum() for B in (prepared, A))
        ours, direct = (torch.autograd.grad(loss, A)[0] for loss in losses)
        torch.testing.assert_close(ours, direct)
        with torch.no_grad():
            net(prepared, y, noise_var)
            A -= 0.01 * ours

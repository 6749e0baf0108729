import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from unfolded_vamp import BernoulliGaussian, UnfoldedVAMP, recover
from unfolded_vamp.files.arrays import WRITABLE, ArrayFile, write_arrays

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds, sides = st.integers(0, 2**16), st.integers(1, 12)
networks = st.fixed_dictionaries(
    {
        "variances": st.sampled_from(["average", "individual"]),
        "damping": st.sampled_from(["none", "oNLE", "oLE", "cNLE"]),
        "clipping": st.sampled_from(["paper", "matched", "guarded"]),
        "equalize": st.booleans(),
    }
)


def decades(low, high):
    return st.integers(low, high).map(lambda power: 10.0**power)


def draw(seed, M, N, noise=0.05, is_complex=False):
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.complex128 if is_complex else torch.float64
    A, x, n = (torch.randn(s, generator=generator, dtype=dtype) for s in ((M, N), (3, N), (3, M)))
    x[:, 1 + N // 8 :] = 0
    return A, x @ A.T + noise * n


def assert_sound(mean, variance, support):
    assert mean.isfinite().all() and variance.isfinite().all() and (variance >= 0).all()
    assert ((support >= 0) & (support <= 1)).all()


@settings(quick, max_examples=150)
@given(
    seeds,
    sides,
    sides,
    decades(-4, 4),
    decades(-8, 2) | st.just(0.0),
    networks,
    st.booleans(),
    st.booleans(),
)
def test_the_network_is_finite(seed, M, N, scale, noise, options, is_complex, single):
    A, y = (part * scale for part in draw(seed, M, N, noise, is_complex))
    if single:
        A, y = (part.to(torch.complex64 if is_complex else torch.float32) for part in (A, y))
    net = UnfoldedVAMP(BernoulliGaussian(0.2), 6, **options).requires_grad_(False)
    assert_sound(*net(A, y, (noise * scale) ** 2).posterior)


@quick
@given(
    seeds,
    sides,
    sides,
    decades(-12, 12),
    decades(-12, 12),
    decades(-8, 2) | st.just(0.0),
    st.booleans(),
)
def test_recover_is_finite(seed, M, N, a, b, noise, is_complex):
    A, y = draw(seed, M, N, noise, is_complex)
    result = recover(A * a, y * b)
    assert_sound(result.x, result.variance, result.support_probability)
    assert 0 <= result.noise_var < np.inf


def assert_equivariant(solve, seed, M, N, tolerance):
    A, y = draw(seed, M, N)
    random = np.random.default_rng(seed)
    rows, columns, signals = (random.permutation(size) for size in (M, N, 3))
    permuted = solve(A[rows][:, columns], y[signals][:, rows])
    torch.testing.assert_close(permuted, solve(A, y)[signals][:, columns], rtol=0, atol=tolerance)


@quick
@given(seeds, sides, sides, networks)
def test_the_network_ignores_the_order_of_rows_columns_and_signals(seed, M, N, options):
    net = UnfoldedVAMP(BernoulliGaussian(0.2), 4, **options)
    assert_equivariant(lambda A, y: net(A, y, 0.01).mean, seed, M, N, 1e-6)


@settings(quick, max_examples=15)
@given(seeds, st.integers(20, 40), st.integers(8, 30))
def test_recover_ignores_the_order_of_rows_columns_and_signals(seed, M, N):
    assert_equivariant(lambda A, y: recover(A, y).x, seed, M, N, 1e-6)


finite = {"allow_nan": False, "allow_infinity": False}
shapes = array_shapes(max_dims=2, max_side=4)


@pytest.mark.parametrize("suffix", WRITABLE)
@quick
@given(
    array=arrays(float, shapes, elements=st.floats(**finite) | st.sampled_from([0.0, 1.0, 2.0]))
    | arrays(complex, shapes, elements=st.complex_numbers(**finite))
)
def test_what_is_written_is_read_again(tmp_path_factory, suffix, array):
    path = tmp_path_factory.getbasetemp() / f"written{suffix}"
    write_arrays(path, {"x": array})
    again = ArrayFile(str(path)).read(["x"])
    assert np.array_equal(again.reshape(len(again), -1), array.reshape(len(array), -1))


@settings(quick, max_examples=600)
@given(
    st.text() | st.text('0123,,;..\t\n\n -+eij"#a', max_size=30),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_text_is_read_or_explained(tmp_path_factory, text, encoding):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(text.encode(encoding))
    try:
        table = ArrayFile(str(path)).read(["A"])
    except ValueError as error:
        assert "any.csv" in str(error) and "damaged" not in str(error) and "\n" not in str(error)
    else:
        assert table.size and np.isfinite(table).all()

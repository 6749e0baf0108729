"""PyTorch's device rules, on a stand-in for Apple's GPU and with another default device."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from unfolded_vamp import (
    BernoulliGaussian,
    BlockMatrix,
    MaskedFourier,
    Operator,
    UnfoldedVAMP,
    load_pretrained,
    recover,
)

MPS = torch.device("mps")
DECOMPOSITIONS = ("linalg_eigh", "linalg_eigvalsh", "linalg_svd")


class OnMps(torch.Tensor):
    """Its values are on the CPU."""

    device = MPS
    is_cpu = False
    __torch_function__ = torch._C._disabled_torch_function_impl


class MpsRules(TorchFunctionMode):
    """No double precision, no decompositions, and no arithmetic with arrays on the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        leaves = tree_leaves((args, kwargs))
        tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
        there = [isinstance(each, OnMps) for each in tensors if each.dim()]
        named = [each for each in leaves if isinstance(each, torch.device)]
        on_mps = any(isinstance(each, OnMps) for each in tensors)
        if named or name == "cpu" or kwargs.get("device") == "cpu":
            on_mps = MPS in named
        elif name == "to":
            on_mps = isinstance(tensors[-1], OnMps)
        elif name not in ("__getitem__", "__setitem__"):
            assert all(there) or not any(there), f"{name} mixes devices"
        assert not (on_mps and name in DECOMPOSITIONS), name

        def plain(value):
            return torch.device("cpu") if isinstance(value, torch.device) else value

        def placed(value):
            if not isinstance(value, torch.Tensor) or isinstance(value, OnMps) == on_mps:
                return value
            assert not (on_mps and value.dtype in (torch.float64, torch.complex128)), name
            return value.as_subclass(OnMps if on_mps else torch.Tensor)

        return tree_map(placed, func(*tree_map(plain, args), **tree_map(plain, kwargs)))


class Own(Operator):
    def __init__(self, matrix):
        super().__init__(tuple(matrix.shape))
        self.matrix = matrix

    def forward(self, x):
        return x @ self.matrix.T

    def adjoint(self, y):
        return y @ self.matrix


def calls():
    """Each takes the way to move a tensor, and gives an estimate."""
    random = torch.Generator().manual_seed(0)
    A, Phi = torch.randn(14, 6, generator=random), torch.randn(5, 16, generator=random)
    y, image = 2 * A[:, 1], torch.rand(64, generator=random)
    mask = torch.eye(8).bool() | (torch.arange(8) == 0)
    H = torch.randn(2, 3, 3, dtype=torch.cfloat, generator=random)
    individual = UnfoldedVAMP(BernoulliGaussian(0.2), 2, "individual")
    nets = {name: load_pretrained(name) for name in ("fast", "images", "mimo")}
    spectrum, blocks = MaskedFourier(mask) @ image, BlockMatrix(Phi, (8, 8)) @ image
    return {
        "recover": lambda to: recover(to(A), to(y), 1e-4, max_iter=9).x,
        "own operator": lambda to: recover(Own(to(A)), to(y), 1e-4, max_iter=9).x,
        "network": lambda to: nets["fast"](to(A), to(y), 0.01).mean,
        "individual": lambda to: individual(to(A), to(y), 0.01).mean,
        "mask": lambda to: (
            recover(MaskedFourier(to(mask)), to(spectrum), 0.0, model=nets["images"]).x
        ),
        "blocks": lambda to: (
            recover(BlockMatrix(to(Phi), (8, 8)), to(blocks), 0.0, model=nets["images"]).x
        ),
        "mimo": lambda to: nets["mimo"](to(H), to(H[:, :1]), 0.1).llr,
    }


@pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")
@pytest.mark.parametrize("name", list(calls()))
@torch.no_grad()
def test_the_device_changes_nothing(name, monkeypatch):
    call = calls()[name]
    expected = call(lambda tensor: tensor)
    with torch.device("meta"):  # whatever lands on the default device has no values
        torch.testing.assert_close(call(lambda tensor: tensor), expected)
    monkeypatch.setattr("unfolded_vamp.core.tensors.is_traced", lambda: True)  # caches no constant
    with MpsRules():
        found = call(lambda tensor: tensor.to(MPS))
    assert isinstance(found, OnMps)
    torch.testing.assert_close(found.as_subclass(torch.Tensor), expected, rtol=1e-2, atol=2e-3)

"""`ImageReconstructor`, on physics with the interface and the habits of DeepInverse's."""

import numpy as np
import pytest
import torch
from torch import nn

import unfolded_vamp as uv
from tests.imaging.helpers import portrait, psnr, with_phase

pytestmark = pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning")


class GaussianNoise:
    def __init__(self, sigma):
        self.sigma = torch.as_tensor(sigma)


class Inpainting(nn.Module):
    def __init__(self, mask, sigma=0.01):
        super().__init__()
        self.register_buffer("mask", mask.float())
        self.noise_model = GaussianNoise(sigma)

    def A(self, x):
        return self.mask * x

    def A_adjoint(self, y):
        return self.mask * y


class MRI(Inpainting):
    def A(self, x):
        return self.mask * self.transformed(torch.fft.fft2, x)

    def A_adjoint(self, y):
        return self.transformed(torch.fft.ifft2, self.mask * y)

    def transformed(self, transform, pairs):
        values = transform(torch.complex(pairs[:, 0], pairs[:, 1]), norm="ortho")
        return torch.stack([values.real, values.imag], 1)


class TensorList:
    def __init__(self, parts):
        self.x = list(parts)

    def __getitem__(self, index):
        return self.x[index]


class Stack:
    """No module, so its masks cannot be taken apart."""

    def __init__(self, *physics):
        self.physics_list = physics

    def A(self, x):
        return TensorList(each.A(x) for each in self.physics_list)

    def A_adjoint(self, y):
        return sum(each.A_adjoint(y.x[k]) for k, each in enumerate(self.physics_list))


@pytest.fixture(scope="module")
def model():
    return uv.ImageReconstructor()


@pytest.fixture
def x():
    torch.manual_seed(0)
    image = torch.tensor(portrait()).float()
    return torch.stack([image[:, :32, 10:50], image[:, 20:52, 5:45]])


@torch.no_grad()
def test_each_image_of_a_batch_gets_its_own_mask(model, x):
    masks = torch.rand(2, 1, 32, 40) < 0.5
    found = model(masks * x, Inpainting(masks))
    assert found.shape == x.shape and found.dtype == x.dtype and psnr(found, x) > 23
    torch.testing.assert_close(found[1:], model((masks * x)[1:], Inpainting(masks[1:])))


@torch.no_grad()
def test_two_channels_are_a_complex_image(model, x):
    image = torch.tensor(with_phase(x[0, 0].numpy())).to(torch.complex64)
    pairs = torch.stack([image.real, image.imag])[None]
    mask = (torch.rand(40) < 0.4) | (torch.fft.fftfreq(40).abs() < 0.1)
    physics = MRI(mask, 0.01)
    y = physics.A(pairs)
    A = uv.MaskedFourier(mask.expand(32, 40))
    expected = uv.recover(A, A @ image.flatten(), 2e-4, model=model.network).x
    found = model(y, physics, update_parameters=True)
    assert psnr(torch.complex(*found[0]), expected) > 45


@torch.no_grad()
def test_a_stack_weighs_each_part_by_its_noise(model, x):
    x = x[:, :1]
    masks = torch.rand(2, 1, 32, 40) < 0.3
    sparse, grainy = Inpainting(masks, 0.02), Inpainting(torch.ones(()), 0.1)
    y = TensorList([sparse.A(x + 0.02 * torch.randn_like(x)), x + 0.1 * torch.randn_like(x)])
    apart = [psnr(model(y[k], each), x) for k, each in enumerate((sparse, grainy))]
    assert psnr(model(y, Stack(sparse, grainy)), x) > max(apart) + 0.5


def test_it_trains_like_any_module_with_known_noise_or_without(x):
    model = uv.ImageReconstructor().train()
    for sigma in (0.01, 0):
        physics = Inpainting(torch.rand(32, 40) < 0.5, sigma)
        model.zero_grad()
        (model(physics.A(x), physics) - x).square().mean().backward()
        assert model.network.prior.head.kernel.grad.norm() > 0


@torch.no_grad()
def test_a_wrong_adjoint_is_named_and_replaced(model, x):
    physics = Inpainting(torch.rand(32, 40) < 0.5)
    expected = model(physics.A(x[:1]), physics)
    physics.A_adjoint = lambda y: 2 * physics.mask * y
    with pytest.warns(uv.RecoveryWarning, match="not the adjoint"):
        torch.testing.assert_close(model(physics.A(x[:1]), physics), expected, atol=1e-3, rtol=0)


def test_what_it_cannot_take_is_refused(model, x):
    with pytest.raises(uv.InputError, match="A_adjoint"):
        model(x, np.eye(3))
    with pytest.raises(uv.InputError, match=r"y of the shape \(2, 3, 32, 40\)"):
        model(x, Inpainting(torch.ones(5, 5)))
    with pytest.raises(uv.InputError, match="ImagePrior"):
        uv.ImageReconstructor(uv.load_pretrained("paper"))


def test_a_sensor_that_changes_y_is_refused(model, x):
    physics = nn.Identity()
    physics.A = physics.A_adjoint = physics.sensor_model = lambda images: images
    model(x, physics)
    physics.sensor_model = lambda y: y.clamp(max=255)
    with pytest.raises(uv.InputError, match="sensor_model"):
        model(x, physics)
    with pytest.raises(uv.InputError, match="sensor_model"):
        uv.as_operator(physics, tuple(x.shape[1:]))

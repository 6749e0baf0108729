"""The layers in PyTorch, on one chunk of the batch after another."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from unfolded_vamp.core.limits import check_memory
from unfolded_vamp.core.tracing import is_traced
from unfolded_vamp.network.controlled import ControlledEstimators
from unfolded_vamp.network.controller import footprint, is_controlled
from unfolded_vamp.network.estimators import Estimators
from unfolded_vamp.network.inputs import Inputs, in_basis
from unfolded_vamp.network.state import Estimate, Step
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.network_prior import gradient_bytes

Place = tuple[slice, slice]  # of a chunk, among the matrices and the signals of its batch


def run_eager(
    network: Any,
    inputs: Inputs,
    noise_var: float | Tensor,
    all_layers: bool = False,
    schedule: Tensor | None = None,
    controlled: bool | None = None,
    noises: Tensor | None = None,
) -> Estimate:
    """The estimate for a batch, unchecked. The arguments are those of `UnfoldedVAMP`'s methods.

    Args:
        noises: gets the noise (K, S) that controlled layers end with.
    """
    wholes: list[Tensor] = []
    means = None
    # Where no gradient is wanted, inference mode also saves autograd's bookkeeping.
    with nullcontext() if torch.is_grad_enabled() else torch.inference_mode():
        for place, estimators, steps in chunks(network, inputs, noise_var, schedule, controlled):
            last, of_layers = results(estimators, steps, all_layers)
            inputs.stalled |= estimators.stalled
            if noises is not None:
                found = cast(ControlledEstimators, estimators).found_noise.detach()
                noises[place] = found.repeat_interleave(inputs.snapshots, 1)
            wholes = wholes or [_room_for(part, inputs, (), part.shape[3:]) for part in last]
            for whole, part in zip(wholes, last, strict=True):
                whole[place] = part
            if of_layers is not None:
                if means is None:
                    means = _room_for(of_layers, inputs, of_layers.shape[:1], ())
                means[:, *place] = of_layers

    shape = (*inputs.shape, inputs.N)
    mean, variance, support_probability, *details = (
        whole.view(*shape, *whole.shape[3:]) for whole in wholes
    )
    layer_means = None if means is None else means.view(-1, *shape)
    estimate = Estimate(mean, variance, support_probability, layer_means)
    if not details:
        return estimate
    return replace(estimate, **dict(zip(("llr", "prior_loss"), details, strict=False)))


def eager_controlled(
    network: Any, inputs: Inputs, noise_var: float | Tensor
) -> tuple[Estimate, Tensor]:
    """With the controller at work; and the noise (K, groups) that its layers end with."""
    noises = inputs.y.real.new_empty(inputs.y.shape[:2])
    estimate = run_eager(network, inputs, noise_var, controlled=True, noises=noises)
    return estimate, noises[:, :: inputs.snapshots]


def _check_memory(network: Any, inputs: Inputs) -> None:
    """Without a gradient, the chunks bound the memory. With one, all of them stay."""
    if is_traced() or not torch.is_grad_enabled() or inputs.y.device.type != "cpu":
        return
    if any(weight.requires_grad for weight in network.parameters()):
        remedy = "Train on fewer signals or on crops; or to estimate only, use torch.no_grad()"
        check_gradient_memory(network, inputs.y.shape[:2].numel(), inputs.N, remedy)


def chunks(
    network: Any,
    inputs: Inputs,
    noise_var: float | Tensor,
    schedule: Tensor | None = None,
    controlled: bool | None = None,
) -> Iterator[tuple[Place, Estimators, Iterator[Step]]]:
    """For each chunk: its place, its estimators, and the steps of the layers as they are taken."""
    _check_memory(network, inputs)
    noise = inputs.per_signal("noise_var", noise_var)
    L = inputs.snapshots

    def footprint_of(A: Matrix) -> int | None:
        A = in_basis(A, network.basis)[0]
        M, N = A.shape[-2:]
        return footprint(M, N, L) if controlled or is_controlled(network, A, L) else None

    for place, A in inputs.chunks(network.variances != "individual", footprint_of):
        y = inputs.y[place][..., : A.shape[-2]]
        estimators = network.estimators(
            A, y, noise[place], inputs.image_shape, place=place, snapshots=L, controlled=controlled
        )
        own = None if schedule is None else schedule[:, :, *place]
        yield place, estimators, network.unfold(estimators, own)


def results(
    estimators: Estimators, steps: Iterator[Step], all_layers: bool
) -> tuple[tuple[Tensor, ...], Tensor | None]:
    """What the last layer says about x, and each layer's mean if that is wanted."""
    means = []
    for step in steps:
        if all_layers:
            last = estimators.result(step)
            means.append(last[0])
    if all_layers:
        return last, torch.stack(means)
    return estimators.result(step), None


def _room_for(part: Tensor, inputs: Inputs, before: Sequence[int], after: Sequence[int]) -> Tensor:
    """Room for this part of all chunks' results, with these further axes."""
    like = inputs.y if part.is_complex() else inputs.y.real
    with torch.inference_mode(False):  # or the caller could not use it in a training
        return like.new_empty(*before, *like.shape[:2], inputs.N, *after)


def check_gradient_memory(network: Any, signals: int, N: int, remedy: str) -> None:
    layers = len(network.layers)
    work = f"The gradient of {layers} layers, for {signals:,} signals of {N:,} entries,"
    check_memory(work, signals * N * layers * gradient_bytes(network.prior), remedy)

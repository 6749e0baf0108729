"""The task `mimo`: y = H x + n, for N transmitted QAM symbols x and M receiving antennas.

H has the shape (K, M, N), with one vector for each channel. The SNR and the metric are

    SNR = E‖H x‖² / E‖n‖²,    (1)
    symbol error rate = the share of entries whose nearest symbol is not the sent one.    (2)

problems.py draws the vectors. report.py counts errors beside LMMSE, K-best search, and expectation
propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014).
"""

import copy

import torch
from torch import Tensor

from unfolded_vamp.core.checks import settings_from
from unfolded_vamp.core.conversion import single_precision
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.experiments.random import split_examples
from unfolded_vamp.experiments.report import EvaluationContext, Report
from unfolded_vamp.experiments.task import Pair, TaskRequest
from unfolded_vamp.files.arrays import MATRIX_NAMES, ArrayFile
from unfolded_vamp.mimo.guided_search import GuidedSearch
from unfolded_vamp.mimo.problems import MimoProblems, MimoSettings
from unfolded_vamp.mimo.report import mimo_report
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.base import Prior


class MimoTask(MimoProblems):
    name = "mimo"
    metric = "symbol_error_rate"
    batch_size = 128
    held_out = 4096

    def for_network(self, prior: Prior, trains_A: bool) -> "MimoTask":
        other = copy.copy(self)
        other.trains_search = isinstance(prior, GuidedSearch)
        return other

    def check_network(self, network: UnfoldedVAMP) -> None:
        if not isinstance(network.prior, GuidedSearch) and network.prior != self.symbols:
            raise InputError(
                f"The data is {self.symbols.summary()}, and the network's prior "
                f"{network.prior.summary()}: train a network for this data.qam, and leave out "
                "model.prior."
            )

    def start(self, network: UnfoldedVAMP, context: EvaluationContext) -> Pair:
        if isinstance(network.prior, GuidedSearch):
            return super().start(network, context)
        return 0.15, 0.6  # training ends with e below 1, where the denoiser is slower to decide

    def report(self, network: UnfoldedVAMP, context: EvaluationContext) -> Report:
        return mimo_report(self, network, context) if context.is_first else Report([], "", {})


def requested(request: TaskRequest) -> MimoTask:
    data = request.data()
    file = data.pop("channels")
    channels = {}
    if file is not None:
        H = _channels(str(file))
        for key, side in zip(("receivers", "transmitters"), H.shape[1:], strict=True):
            if f"data.{key}" in request.typed and data[key] != side:
                raise InputError(f"data.{key}={data[key]} does not fit {file}, where it is {side}.")
            request.config["data"][key] = data[key] = side
        channels = dict.fromkeys(("train", "validation", "test"), H)
        if request.splits("channels"):
            channels = split_examples(H.flatten(1), "channels", "data.channels")
            channels = {stream: part.view(-1, *H.shape[1:]) for stream, part in channels.items()}
    return MimoTask(settings_from(MimoSettings, "data", data), request.config["seed"], channels)


def _channels(file: str) -> Tensor:
    values = ArrayFile(file).read(MATRIX_NAMES)
    if values.ndim != 3 or not values.size:
        raise InputError(
            f"The channels in {file} have the shape {values.shape}: give (count, receivers, "
            "transmitters)."
        )
    if len(values) < values.shape[2]:
        raise InputError(
            f"{file} holds {len(values)} channels for {values.shape[2]:,} transmitters. If the "
            "last axis counts the channels, as is usual in MATLAB, move it to the front."
        )
    return single_precision(values, "data.channels").to(torch.complex64)

"""Pickles name classes by their modules and hold their attributes, and both change with time."""

import os
import pickle
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

import torch

from unfolded_vamp.core.checks import check_path
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.migrations.checkpoints import with_black_at_zero, with_measurement_range

State = dict[str, Any]

# Where the classes and functions are today that pickles hold, and that have no public name.
_PLACES = {
    "unfolded_vamp.network.calibration": "Calibration MeasurementRange VarianceMap",
    "unfolded_vamp.network.switches": "_compare _save",
    "unfolded_vamp.operators.foreign": "Foreign Physics",
    "unfolded_vamp.operators.listed": "EachChannel OperatorList",
    "unfolded_vamp.operators.matrix": "Dense",
    "unfolded_vamp.operators.matrix_free": "Product",
    "unfolded_vamp.operators.prepared": "Prepared",
    "unfolded_vamp.operators.sparse": "Sparse",
    "unfolded_vamp.priors.base": "Rescaled",
    "unfolded_vamp.priors.denoiser": "Perceptron",
    "unfolded_vamp.imaging.network.real_denoiser": "GainedConv ResidualBlock",
    "unfolded_vamp.mimo.llr_blend": "LlrBlend",
    "unfolded_vamp.mimo.qam": "LlrCalibration",
    "unfolded_vamp.imaging.network.unet": "Block Conv UNet",
    "unfolded_vamp.imaging.network.variance_level": "VarianceLevel",
    "unfolded_vamp.recovery.regressor": "Covariance",
    "unfolded_vamp.experiments.sparse.ranges": "ProblemRange RangeSettings",
    "unfolded_vamp.experiments.sparse.settings": "DataSettings",
    "unfolded_vamp.experiments.sparse.source": "ProblemSource",
    "unfolded_vamp.experiments.sparse.task": "SparseTask",
    "unfolded_vamp.training": "ProblemDataModule TaskDataModule VAMPModule",
    "unfolded_vamp.training.batches": "Measuring Noise",
    "unfolded_vamp.training.recipe": "TrainingSettings",
    "unfolded_vamp.training.sensing": "Sensing",
    "unfolded_vamp.training.validation": "Scoreboard Validated",
}
PLACES = {name: module for module, names in _PLACES.items() for name in names.split()}
_RENAMED = {"Composed": "Product", "Familiar": "MeasurementRange"}
_ESTIMATES = ("Estimate", "SymbolEstimate", "DetailedEstimate")  # tuples, up to format 4
# What operators cached in format 2. Their owners compute it again.
_CACHES = {"Equalized", "Spectrum", "Quadrature", "Factors", "_CheckedProduct", "_Divided"}
_CACHES |= {"_RealForm", "_OrthonormalRows"}


def load_pickle(path: str | os.PathLike[str]) -> Any:
    """What `pickle.dump` or `torch.save` wrote with any release, as objects of today's classes.

    Like every pickle, the file can run any code. So open only files that you trust.

    Raises:
        InputError: if the file is missing, damaged or no pickle, or if a class of yours is missing.
    """
    path = check_path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file: give one that pickle.dump or torch.save wrote.")
    try:
        if not (is_archive := zipfile.is_zipfile(path)):
            with path.open("rb") as file:
                content = _Unpickler(file).load()
            # torch.save's layout without an archive starts with a number that marks it.
            if type(content) is not int or content != torch.serialization.MAGIC_NUMBER:
                return content
        unpickler = _Unpickler if is_archive else _ZeroingUnpickler
        module = SimpleNamespace(__name__=__name__, Unpickler=unpickler, load=pickle.load)
        with warnings.catch_warnings():  # that layout also compares the source code of classes
            warnings.filterwarnings("ignore", "Couldn't retrieve source code|source code of class")
            return torch.load(path, "cpu", module, weights_only=False)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{path} needs code that is not here: import or install it first. {error}"
        ) from error
    except (pickle.UnpicklingError, EOFError, RuntimeError, ValueError, LookupError) as error:
        raise InputError(
            f"{path} is truncated, damaged or no pickle: copy it again. {error}"
        ) from error


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "unfolded_vamp":
            return super().find_class(module, name)
        if name in _ESTIMATES:
            return _estimate_class(has_details=name != "Estimate")
        if name in _CACHES and module.startswith("unfolded_vamp.operators"):
            return _Discarded
        found = _today(_RENAMED.get(name, name), module)
        steps = [
            _STEPS[kind.__name__]
            for kind in getattr(found, "__mro__", ())
            if kind.__name__ in _STEPS
        ]
        return _upgrading(found, steps[0]) if steps else found


class _ZeroingUnpickler(_Unpickler):
    """Without an archive, tensors are filled last. So the operators' checks see zeros till then."""

    def load(self) -> Any:
        allocate = self.persistent_load

        def zeroed(description: Any) -> Any:
            found = allocate(description)
            if isinstance(found, torch.TypedStorage):
                found._untyped_storage.fill_(0)
            return found

        self.persistent_load = zeroed  # type: ignore[method-assign]
        return super().load()


def _today(name: str, old_module: str = "unfolded_vamp") -> Any:
    with suppress(ImportError, AttributeError):
        return resolve_name(f"{old_module}:{name}")
    return resolve_name(f"{PLACES.get(name.partition('.')[0], 'unfolded_vamp')}:{name}")


def _upgrading(kind: type, step: Callable[[Any, State], None]) -> type:
    """A stand-in for `kind`. An object takes its true class when it gets its stored attributes."""

    def set_state(self: Any, state: State) -> None:
        object.__setattr__(self, "__class__", kind)
        step(self, state)

    return type(kind)("StandIn", (kind,), {"__setstate__": set_state})


class _Discarded:
    def __new__(cls, *fields: Any) -> "_Discarded":
        return super().__new__(cls)


def _estimate_class(has_details: bool) -> type:
    """Up to format 4 it was a tuple of four. Further fields came later, with an underscore."""
    kind = _today("Estimate")

    def with_details(estimate: Any, state: State) -> None:
        vars(estimate).update({name.lstrip("_"): value for name, value in state.items()})

    made = _upgrading(kind, with_details) if has_details else kind

    class FromFields:
        def __new__(cls, *fields: Any) -> Any:
            return made(*fields) if fields else object.__new__(made)

    return FromFields


def _network(network: Any, state: State) -> None:
    hooks = state["_state_dict_hooks"]
    network.__setstate__(state)
    network.controller = getattr(network, "controller", None)  # since format 5
    if not any(getattr(hook, "__name__", "") == "_save" for hook in hooks.values()):  # since 3
        resolve_name(f"{PLACES['_save']}:add_to_state_dict")(network)


def _calibration(calibration: Any, state: State) -> None:
    vars(calibration).update(with_measurement_range(state))


def _regressor(regressor: Any, state: State) -> None:
    """Up to format 2, its predictions took the coefficients as uncorrelated."""
    regressor.__setstate__({"_covariances": None} | state if "coef_" in state else state)


def _convolution(operator: Any, state: State) -> None:
    """Up to format 3, only the padding told the two modes apart."""
    mode = "wrap" if tuple(state["_padded"]) == tuple(state["sides"]) else "constant"
    vars(operator).update({"mode": mode, "_kept": None} | state)


def _image_prior(prior: Any, state: State) -> None:
    prior.__setstate__(state)
    if "is_equivariant" not in state["_buffers"]:  # since format 5
        prior.register_buffer("is_equivariant", torch.tensor(0.0))
        prior.level = None
        prior.register_load_state_dict_pre_hook(with_black_at_zero)


def _detector(detector: Any, state: State) -> None:
    """Up to format 4, it gave LLRs, for one constellation."""
    earlier = {"output": "bit", "hard_out": False, "stream_bits": None, "_mixed": None}
    detector.__setstate__(earlier | state)


def _radon(operator: Any, state: State) -> None:
    """Up to format 4, the axis of rotation was at the middle detector."""
    middle = {"center": float(state["detectors"] // 2), "is_center_given": False}
    vars(operator).update(middle | state)


def _built_again(*arguments: str, **keywords: Any) -> Callable[[Any, State], None]:
    """For the operators that became their own `Matrix` in format 5, from these attributes."""

    def step(operator: Any, state: State) -> None:
        if "is_live" in state:  # as in format 5
            vars(operator).update(state)
        else:
            operator.__init__(*(state[name] for name in arguments), **keywords)

    return step


def _data_module(data: Any, state: State) -> None:
    vars(data).update(state)
    if "task" not in state:  # since format 4
        data.task = _today("SparseTask")(data.source, None, data.matrices, data.sensing is None)


# For each class whose attributes have changed, how an object gets its stored ones.
_STEPS: dict[str, Callable[[Any, State], None]] = {
    "UnfoldedVAMP": _network,
    "Calibration": _calibration,
    "VAMPRegressor": _regressor,
    "Convolution": _convolution,
    "ImagePrior": _image_prior,
    "Radon": _radon,
    "MIMODetector": _detector,
    "Dense": _built_again("matrix", is_live=True),
    "Sparse": _built_again("entries", is_live=True),
    "Product": _built_again("left", "right"),
    "OperatorList": _built_again("operators"),
    "EachChannel": _built_again("A", "image_shape"),
    "BlockMatrix": _built_again("Phi", "sides"),
    "ProblemDataModule": _data_module,
}

"""Ways to switch off one part of the adaptive network, after its training."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from unfolded_vamp.network.controlled import ControlledLayer
from unfolded_vamp.network.controller import Controller


def _held(**values: float) -> AbstractContextManager:
    """The controller, with these controls at one value."""
    forward = Controller.forward

    def held(*arguments: Any) -> tuple:
        state, controls = forward(*arguments)
        fixed = {name: 0 * getattr(controls, name) + value for name, value in values.items()}
        return state, controls._replace(**fixed)

    return patch.object(Controller, "forward", held)


WITHOUT: dict[str, Callable[[], AbstractContextManager]] = {
    "d and e for each entry": lambda: _held(d=0.5, e=1.0, noise=1.0),
    "shifted odds": lambda: _held(shift=0.0),
    "the blended message": lambda: _held(kept=0.0, spread=1.0),
    "clusters": lambda: patch.object(ControlledLayer, "_clustered", lambda *_: None),
}

"""The user's mistakes, and doubts about a result. Each message names the cause and the remedy."""


class InputError(ValueError):
    """An argument, a setting or a file that cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


class RecoveryWarning(RuntimeWarning):
    """Some of the estimates that a network or `recover` returns should not be trusted."""

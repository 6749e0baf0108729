"""The user's mistakes, as opposed to ours. Each message names the cause and the remedy."""


class InputError(ValueError):
    """An argument, a setting or a file that cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""

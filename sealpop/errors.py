"""The two ways a command can fail. Both carry a message written for the user."""


class InputError(ValueError):
    """The data, model or settings cannot be used. The command line exits with 2."""


class FitError(RuntimeError):
    """A fit started and could not finish. The command line exits with 1."""

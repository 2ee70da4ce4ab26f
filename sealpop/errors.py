"""The ways a command can fail or object. Each carries a message written for the user."""


class InputError(ValueError):
    """The data, model or settings cannot be used. The command line exits with 2."""


class FitError(RuntimeError):
    """A fit started and could not finish. The command line exits with 1."""


class AlgorithmError(FitError):
    """A user's algorithm is at fault, so other data would fare no better."""


class ArgumentError(InputError, TypeError):
    """A function was given an argument that it does not take, or one of the wrong type."""


class SlowJob(UserWarning):
    """The job can be done, but will take far longer than is usual."""


class UnusedOption(UserWarning):
    """An option was given that has no effect on this job."""

    def __init__(self, names: list[str], where: str) -> None:
        super().__init__(names, where)
        self.names, self.where = names, where

    def __str__(self) -> str:
        *rest, last = self.names
        subject = f"{', '.join(rest)} and {last} have" if rest else f"{last} has"
        return f"{subject} no effect {self.where}."

"""The ways a command can fail or object. Each carries a message written for the user."""


class InputError(ValueError):
    """The data, model or settings cannot be used. The command line exits with 2.

    Where one is at fault, it has the `key` of a model file, or the `row` of the data.
    """

    def __init__(self, message: str = "", *, key: str = "", row: int | None = None) -> None:
        super().__init__(message)
        self.key, self.row = key, row


class FitError(RuntimeError):
    """A fit started and could not finish. The command line exits with 1."""


class AlgorithmError(FitError):
    """A user's algorithm is at fault, so other data would fare no better.

    It has the number of the `run` that failed, if one did, and the first `row` with a wrong output, if that is known.
    """

    def __init__(
        self, message: str, *, run: int | None = None, row: int | None = None, timed_out: bool = False
    ) -> None:
        super().__init__(message)
        self.run, self.row, self.timed_out = run, row, timed_out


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


class PriorNote(str):
    """A note on a prior, which has no bearing on a likelihood."""


class StepsNote(str):
    """A note on how many steps lie between rows, which has no bearing on a model whose steps can only be years."""

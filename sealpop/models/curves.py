"""What a model gives a report to draw, beyond the figures that every model gets."""

from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """One panel. `draws` is (x, draw); `seen` is the least and greatest x that the data cover."""

    caption: str
    x: np.ndarray
    draws: np.ndarray
    seen: np.ndarray | None = None


class Curves(NamedTuple):
    """A section of a report, whose panels share their axes' labels. `table` names one of the model's to go below."""

    heading: str
    text: str
    x_label: str
    y_label: str
    panels: list[Curve]
    table: str = ""

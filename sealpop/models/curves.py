"""What a model gives a report to draw, beyond the figures that every model gets."""

from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """One panel. `draws` is (x, draw); `marks` are places on the x axis to show as ticks, such as the data's."""

    caption: str
    x: np.ndarray
    draws: np.ndarray
    marks: np.ndarray | None = None


class Curves(NamedTuple):
    """A section of a report: a heading, a sentence or two, and panels that share their axes' labels."""

    heading: str
    text: str
    x_label: str
    y_label: str
    panels: list[Curve]

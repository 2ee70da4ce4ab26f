"""What a model may tell the engines to make them quicker. No answer depends on any of it."""

from typing import ClassVar

import numpy as np

from sealpop.models.arrays import Params
from sealpop.models.coordinates import Ridge


class Hints:
    # Whether the state is counts of animals.
    whole_numbers: ClassVar[bool] = False
    # What paths are stored in. Only a model that knows its scale can afford single precision.
    path_type: ClassVar[type[np.floating]] = np.float64

    @property
    def coupled(self) -> bool:
        """Whether one region's next state can depend on another's, or they share noise. The probe checks a "no"."""
        return True

    @property
    def ridge(self) -> Ridge | None:
        return None

    def shear(self, params: Params) -> Params:
        """How some unbounded parameters follow the others, which must not be among them."""
        return {}

    @property
    def multiplicative(self) -> bool:
        """Whether the state is more nearly linear in its logarithm, apart from any `real_classes`."""
        return False

    @property
    def real_classes(self) -> tuple[int, ...]:
        """In a model of whole numbers or a multiplicative one, the state classes that may be any real number."""
        return ()

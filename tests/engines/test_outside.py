"""Other people's models against their published answers."""

import outside
import pytest
from support import shared


@pytest.mark.slow
@pytest.mark.parametrize("name", outside.CASES)
def test_a_published_model_gives_its_authors_answer(name):
    shared("outside")
    result = outside.check(name)
    assert not result["problems"]
    assert outside.share_used(result["worst"]) < 1, result["worst"]

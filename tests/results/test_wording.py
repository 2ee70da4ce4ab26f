import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sealpop
from sealpop.results.tables import plain_text, readable
from sealpop.results.wording import named, plus_minus, probability, rounded, rounded_interval

NUMBERS = st.floats(-1e15, 1e15).filter(lambda x: x == 0 or abs(x) > 1e-9)


@pytest.mark.parametrize(
    ("numbers", "wanted"),
    [
        ((128_827, 107_640, 152_311), ("129,000", "108,000", "152,000")),
        ((0.95234, 0.9113, 0.96954), ("0.952", "0.911", "0.970")),
        ((84_000, 5_230, 2_100_000), ("84,000", "5,200", "2,100,000")),
        ((-0.0004, -0.52, 0.47), ("0.00", "-0.52", "0.47")),
        ((0.9586196, 0.958618, 0.9586301, 0.005), ("0.959", "0.959", "0.959")),
        ((0.95234, 0.9113, 0.96954, np.nan), ("0.952", "0.911", "0.970")),
        ((3.0, 3.0, 3.0), ("3.00", "3.00", "3.00")),
        ((np.nan, np.nan, np.nan), ("–", "–", "–")),
    ],
)
def test_estimates_have_the_digits_that_their_interval_supports(numbers, wanted):
    assert rounded_interval(*numbers) == wanted


@settings(derandomize=True, deadline=None)
@given(NUMBERS, st.floats(1e-6, 1e3))
def test_rounding_moves_a_value_by_a_twentieth_of_its_spread_at_most(value, share):
    spread = share * (abs(value) or 1)
    assert abs(float(rounded(value, spread).replace(",", "")) - value) <= 0.0505 * spread


def test_errors_and_probabilities_never_claim_certainty():
    assert plus_minus(-412.3127, 0.0412) == "-412.31 ± 0.04" and plus_minus(1.23456, np.nan) == "1.23"
    assert [probability(p, 0.0) for p in (1.0, 0.0, 0.9987)] == ["over 0.999", "under 0.001", "0.999"]
    assert probability(0.6234, 0.031) == "0.62 ± 0.03" and probability(0.998, 0.04) == "0.998"


def test_tables_put_plain_names_beside_symbols_and_wrap_to_the_terminal():
    model = sealpop.load_model()
    table = pd.DataFrame({"quantity": ["phi_a", "chi[Outer Hebrides]"], "mean": [0.95234, 11_812.3]})
    table = table.assign(lower=[0.9113, 11_338.0], upper=[0.96954, 12_331.0], probability=[1.0, 0.5])
    first = readable(table, model).iloc[0].tolist()
    assert first == ["adult survival", "phi_a", "0.952", "0.911", "0.970", "over 0.999"]
    assert named("phi_a", model) == "adult survival (phi_a)" and named("phi_a") == "phi_a"
    text = plain_text(table, model, width=85)
    assert max(map(len, text.splitlines())) <= 85 and "chi[Outer Hebrides]" in text and "11,810" in text
    assert len(plain_text(table.head(0)).splitlines()) == 1

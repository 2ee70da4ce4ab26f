import pytest

import sealpop

SERIES = [0.3, 1.4, 0.2, 2.1]
HERE = {"workers": 1}
RESULTS = {
    "selection": lambda: sealpop.select(["british", "drifting"], regions=["North Sea"], ess=200, **HERE),
    "bias": lambda: sealpop.measure_bias(sealpop.linear_gaussian(SERIES), discounts=[0.9], particles=500, **HERE),
    "calibration": lambda: sealpop.calibrate(sealpop.linear_gaussian(SERIES), replicates=20, **HERE),
    "births": lambda: sealpop.births("example", **HERE),
    "trends": lambda: sealpop.trends("british"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_plots_its_numbers_and_refuses_a_name_that_it_lacks(kind):
    result = RESULTS[kind]()
    [axes] = result.plot().axes
    assert axes.has_data() and axes.get_xlabel()
    with pytest.raises(sealpop.InputError, match="nothing-such"):
        result.plot("nothing-such")

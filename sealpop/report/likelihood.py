"""The figure of a slice or profile of the likelihood."""

import numpy as np

from sealpop.compare.profile import DROP, Profile
from sealpop.report.chart import COLOURS, GREY, Chart
from sealpop.results.wording import capitalised, named


def profile_chart(profile: Profile) -> Chart:
    table, name = profile.table[np.isfinite(profile.table["log_likelihood"])], named(profile.parameter, profile.model)
    x, heights, errors = table[profile.parameter], table["log_likelihood"], 2 * table["mcse"].fillna(0)
    chart = Chart(
        name if name == profile.parameter else capitalised(name),
        "Profile log likelihood" if profile.maximised else "Log likelihood",
    )
    chart.line(x, heights)
    chart.points(x, heights, COLOURS[0], "Estimate ± 2 errors")
    chart.bars((x, x), (heights - errors, heights + errors), COLOURS[0])
    chart.line([-np.inf, np.inf], heights.max() - DROP, label=f"{DROP} below the highest", colour=GREY, size=0.8)
    return chart

"""A step's density, found from its code, is SciPy's; and the Student and uniform draws are what they say."""

import numpy as np
import pytest
from scipy import stats

import sealpop
from sealpop.errors import InputError
from sealpop.models import NormalErrors


def on_particles(first, step):
    model = sealpop.state_space(
        [1.0, 2.0, 3.0], priors={"tau": 1.0}, first=first, step=step, errors=NormalErrors("tau")
    )
    return sealpop.Task.of(model, {}, 1, 0).model


def epidemic(x, p, draw):
    caught = draw.binomial(x[0], 1 - p.xp.exp(-x[1] / 30))
    return x[0] - caught, x[1] + caught - draw.binomial(x[1], 0.3)


def epidemic_density(a, b):
    caught = a[0] - b[0]
    return stats.binom.logpmf(caught, a[0], 1 - np.exp(-a[1] / 30)) + stats.binom.logpmf(
        a[1] + caught - b[1], a[1], 0.3
    )


def switching(x, p, draw):
    regime = draw.categorical([1 + x[0], 2 - x[0]])
    return regime, 5 * regime + 2 * draw.normal(0, 1)


CASES = {
    "normal": (1.0, lambda x, p, d: 0.5 * x + 3 * d.normal(0, 1), lambda a, b: stats.norm.logpdf(b[0], 0.5 * a[0], 3)),
    "lognormal": (1.0, lambda x, p, d: x * d.lognormal(0, 0.7), lambda a, b: stats.lognorm.logpdf(b[0], 0.7, 0, a[0])),
    "student": (1.0, lambda x, p, d: d.student(3, x, 2), lambda a, b: stats.t.logpdf(b[0], 3, a[0], 2)),
    "uniform": (1.0, lambda x, p, d: d.uniform(x - 1, x + 3), lambda a, b: stats.uniform.logpdf(b[0], a[0] - 1, 4)),
    "gamma": (1.0, lambda x, p, d: d.gamma(4, x / 4), lambda a, b: stats.gamma.logpdf(b[0], 4, 0, a[0] / 4)),
    "poisson": (3.0, lambda x, p, d: d.poisson(x + 1), lambda a, b: stats.poisson.logpmf(b[0], a[0] + 1)),
    "epidemic": ((20.0, 5.0), epidemic, epidemic_density),
    "lag": (
        (1.0, 0.0),
        lambda x, p, d: (d.normal(x[0] - 0.3 * x[1], 2), x[0]),
        lambda a, b: np.where(a[0] == b[1], stats.norm.logpdf(b[0], a[0] - 0.3 * a[1], 2), -np.inf),
    ),
    "switching": (
        (0.0, 0.0),
        switching,
        lambda a, b: np.log(np.where(b[0], 2 - a[0], 1 + a[0]) / 3) + stats.norm.logpdf(b[1], 5 * b[0], 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_density_of_a_step_is_scipys_for_its_own_parents_and_for_others(name):
    first, step, density = CASES[name]
    model = on_particles(first, step)
    before = model.step(1, model.start(200))
    after = model.step(2, before)
    for parents in (before, before[::-1]):
        expected = np.nan_to_num(density(parents[:, 1:].T, after[:, 1:].T), nan=-np.inf, neginf=-np.inf)
        np.testing.assert_allclose(model.log_transition(2, parents, after), expected, atol=1e-3)
    assert model.log_transition(2, before, after[0]).shape == (200,)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, p, d: d.normal(x, 1) + d.normal(0, 1),
        lambda x, p, d: x + d.normal(0, 1) ** 2,
        lambda x, p, d: p.xp.maximum(d.normal(0 * x, 1), 0),
    ],
)
def test_a_state_that_hides_its_draws_has_no_density(step):
    model = on_particles(1.0, step)
    with pytest.raises(InputError, match="no transition density"):
        model.log_transition(1, model.start(3), model.start(3))


@pytest.mark.parametrize(("name", "law"), [("student", stats.t(3, 1, 2)), ("uniform", stats.uniform(0, 4))])
def test_a_draw_has_its_distribution(name, law):
    model = on_particles(*CASES[name][:2])
    assert stats.kstest(model.step(1, model.start(20_000))[:, 1], law.cdf).pvalue > 1e-3

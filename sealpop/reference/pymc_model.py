"""The British model of Thomas et al. (2019) as an ordinary PyMC model. Sections and equations are that paper's.

    trace = pm.sample(2000, tune=500, chains=4, cores=2, target_accept=0.95, model=build(COUNTS[["Outer Hebrides"]]))

NUTS needs gradients, so animals are not whole here: each binomial draw is its mean plus z times its SD, and every
z is a standard normal variable of the model. With thousands of seals, this relaxation changes almost nothing.
In these parameters a chain can diverge or stick, so check R-hat. `sealpop.to_pymc` suits NUTS better.
"""

import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from .model import CHI_SCALE, SURVEY_YEAR, check

FLOOR = 1e-6  # Numbers stay above zero, where the square root has a gradient.


def binomial(n: Tensor, p: Tensor, z: Tensor) -> Tensor:
    return pt.maximum(n * p + z * pt.sqrt(n * p * (1 - p)), FLOOR)


def build(counts: pd.DataFrame, survey: bool = False) -> pm.Model:
    """The model of `counts` (year, region). `survey` adds the 2008 estimate, which needs all four regions."""
    check(counts, survey)
    y, seen = counts.to_numpy(float), counts.notna().to_numpy(copy=True)
    seen[0] = False  # The first year's counts build its prior, and are not used again.

    with pm.Model(coords={"year": counts.index}) as model:
        model.add_coord("region", counts.columns, length=pt.constant(y.shape[1]))  # A scan needs fixed shapes.

        # Table 1. The paper's gammas have a scale, and PyMC's have a rate.
        # A chain that starts from low survival can stick where the population cycles, so `initval` starts it high.
        phi_a = pm.Deterministic("phi_a", 0.8 + 0.17 * pm.Beta("phi_a_unit", 1.6, 1.2, initval=0.85))
        phi_pmax = pm.Beta("phi_pmax", 2.87, 1.78)
        alpha = pm.Deterministic("alpha", 0.6 + 0.4 * pm.Beta("alpha_unit", 2, 1.5))
        rho = pm.Gamma("rho", 4, 1 / 2.5)
        psi = pm.Gamma("psi", 2.1, 1 / 66.67)
        omega = pm.Deterministic("omega", 1.6 + pm.Gamma("omega_excess", 28.08, 1 / 0.0037))
        chi = pm.Gamma("chi", 4, [1 / CHI_SCALE[region] for region in counts.columns], dims="region")

        # The bracket of equation 3. A population can grow only if it is positive, so the prior ends there.
        crowding = 0.5 * alpha * phi_pmax * phi_a**5 / (1 - phi_a) - 1
        pm.Potential("can_grow", pt.switch(crowding > 0, 0, -pt.inf))

        def recruits(pups: Tensor, z: Tensor) -> Tensor:
            """Pups that survive and are female. Thinning a binomial draw again leaves it binomial."""
            phi_p = phi_pmax / (1 + crowding * (pups / chi) ** rho)  # equations 1 and 3
            return binomial(pups, 0.5 * phi_p, z)

        # Section 2.5: the first year.
        # Equation 4. Without `initval`, PyMC would start a truncated normal at one pup, and the chains would stick.
        centre = pm.TruncatedNormal("centre", y[0], y[0] / pt.sqrt(psi), lower=0, dims="region", initval=y[0])
        born = pm.Uniform("first_pups", centre / 1.3, 1.3 * centre, dims="region")  # equation 5
        z = pm.Normal("first_noise", shape=(6, y.shape[1]))
        young = [recruits(born, z[0])]
        for age in range(2, 6):
            young.append(binomial(young[-1], phi_a, z[age - 1]))
        without_pup = (born * (1 - alpha) + z[5] * pt.sqrt(born * (1 - alpha))) / alpha  # the negative binomial
        first = pt.stack([born, *young, born + pt.maximum(without_pup, FLOOR)])

        def next_state(z: Tensor, n: Tensor, *parameters: Tensor) -> Tensor:
            """Section 2.3: survival, ageing and breeding. A state is (age, region), and has the pups at age 0."""
            yearlings = recruits(n[0], z[0])
            older = binomial(n[1:5], phi_a, z[1:5])
            mature = binomial(n[5] + n[6], phi_a, z[5])
            pups = binomial(mature, alpha, z[6])
            return pt.concatenate([pups[None], yearlings[None], older, mature[None]])

        noise = pm.Normal("noise", shape=(len(y) - 1, 7, y.shape[1]))
        parameters = [phi_a, phi_pmax, alpha, rho, chi]  # A scan must be handed each random variable that it reads.
        later = pytensor.scan(next_state, noise, first, parameters, return_updates=False)
        n = pt.concatenate([first[None], later])

        # Section 2.4: the data.
        pups = pm.Deterministic("pups", n[:, 0], dims=("year", "region"))
        adults = pm.Deterministic("adults", omega * n[:, 1:].sum(axis=1), dims=("year", "region"))
        pm.Normal("count", pups[seen], pt.maximum(pups[seen], 1) / pt.sqrt(psi), observed=y[seen])
        if survey:
            excess = adults[counts.index.get_loc(SURVEY_YEAR)].sum() - 59167.84161  # Figure S6
            pm.Potential("survey", pm.logp(pm.Gamma.dist(12.95541, 1 / 2719.37889), excess))
    return model

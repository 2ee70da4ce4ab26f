import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sealpop
from sealpop import InputError
from sealpop.models import Beta, Gamma, Normal
from sealpop.models.files import SEAL_PRESETS

OWN = """
pups = "counts.csv"
regions = ["rock", "Reef"]
first_breeding_age = 4
observation = "cv_and_poisson"
density_dependence = "fecundity"
[priors]
phi_a = { beta = [9, 2], range = [0.5, 0.99] }
rho = 1
chi = { gamma = [4, 100] }
[[surveys]]
year = 2001
adults = { normal = [900, 50] }
[[surveys]]
year = 2002
regions = "Reef"
adults = { gamma = [30, 10] }
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "counts.csv").write_text("year,Rock,Sand,Reef\n2000,100,5,0\n2001,110,6,8\n2002,115,9,9\n")

    def load_text(text, **options):
        (folder / "mine.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return sealpop.load_model(folder / "mine.toml", **options)

    return load_text


@pytest.mark.parametrize("name", SEAL_PRESETS)
def test_a_printed_preset_is_that_preset(load, name):
    text = sealpop.preset_text(name).replace("\n", "\r\n").encode("utf-16")  # As PowerShell's > saves it.
    assert load(text).describe() == sealpop.load_model(name).describe()


def test_a_model_of_ones_own(load):
    model = load(OWN)
    priors = {parameter.symbol: parameter.prior for parameter in model.priors.parameters}
    assert (model.name, model.counts.regions, model.sizes[0], model.crowded) == (
        "mine",
        ("Rock", "Reef"),
        5,
        "fecundity",
    )
    assert priors["phi_a"] == Beta(9, 2, 0.5, 0.99) and priors["chi"] == (Gamma(4, 100),) * 2
    assert "rho" not in model.priors.labels and any("no prior on alpha" in note for note in model.counts.notes)
    assert [(s.year, s.regions, s.estimate) for s in model.surveys] == [
        (2001, (0, 1), Normal(900, 50)),
        (2002, (1,), Gamma(30, 10)),
    ]
    assert np.isnan(model.counts.values[0, 1]) and any("Reef starts" in note for note in model.counts.notes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("first_breeding_age", "first_breding_age", "line 4.*Did you mean 'first_breeding_age'"),
        ("phi_a =", "phia =", "line 8: priors.phia.*Did you mean 'phi_a'"),
        ("{ beta =", "{ betta =", "Did you mean 'beta'"),
        ("range =", "rnage =", "Did you mean 'range'"),
        ('"fecundity"', '"fecundty"', "Did you mean 'fecundity'"),
        ("rho = 1", 'movement = "none"', "belongs above"),
        ("rho = 1", "rho = -1", "priors.rho.*-1"),
        ("rho = 1", "rho = nan", "priors.rho"),
        ("rho = 1", "rho = 1\nphi_pmax = 0.01", "never grow"),
        ("0.99]", "1.5]", "from 0 to 1"),
        ("[0.5, 0.99]", "[0.9, 0.5]", "lower end"),
        ("age = 4", "age = 4.5", "whole number"),
        ("year = 2001", "", "'year' is missing"),
        ("rho = 1", "rho = ", "not valid TOML.*line 9"),
        ('"rock"', '"Rokc"', "Did you mean 'Rock'"),
        ('"cv_and_poisson"', '"se"', "no SE or CV column"),
        ('pups = "counts.csv"', "", "--pups"),
    ],
)
def test_a_mistake_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(OWN.replace(old, new))


@given(st.integers(1, 16), st.sampled_from(["[]", "{}", "true", '""', "[[1]]", "1e400", "{a=1}", "0", "2001-01-01"]))
def test_any_value_is_taken_or_refused_plainly(load, line, value):
    lines = OWN.split("\n")
    lines[line] = f"{lines[line].partition('=')[0].strip('[]')} = {value}"
    try:
        assert load("\n".join(lines)).priors.labels
    except InputError as error:
        assert len(str(error)) > 20


def test_british_regions_keep_their_priors_however_they_are_spelt():
    british = sealpop.load_model()
    names = ["ORKNEY ISLANDS", "outer_hebridies", "InnerHebrides", "north.sea", "Wales"]
    table = pd.DataFrame(np.c_[british.counts.values[:, ::-1], np.arange(27) + 100], british.counts.years, names)
    model = sealpop.load_model(pups=table)
    assert model.priors.parameters[-1].prior == (*british.priors.parameters[-1].prior[::-1], Gamma(4, 63))
    assert model.surveys[0].regions == (0, 1, 2, 3) and any("Wales's capacity" in note for note in model.counts.notes)
    assert not sealpop.load_model(pups=table[["Wales"]]).surveys


def test_too_many_regions_are_refused_at_once():
    with pytest.raises(InputError, match="101 regions"):
        sealpop.load_model(pups=sealpop.Counts(2000, tuple(f"R{r}" for r in range(101)), np.ones((3, 101))))


def test_harvest_that_cannot_act_is_named():
    counts = sealpop.Counts(2001, ["Skerry"], [1200, 1260, 1350])
    harvest = pd.DataFrame({"year": [1995, 1996, 2002, 2003, 2002], "region": [*["Skerry"] * 4, "Holm"], "pups": 30})
    notes = " ".join(sealpop.load_model(pups=counts, harvest=harvest).counts.notes)
    assert "harvest of 1995, 1996 is not used" in notes and "harvest of 2003 is not used" in notes
    assert "no region Holm" in notes and "2002" not in notes


def test_a_file_without_the_british_survey_says_so(tmp_path):
    (path := tmp_path / "priors.toml").write_text('pups = "british-pups.csv"\n[priors]\nrho = 4\n')
    for options, said in (({}, True), ({"survey": False}, False), ({"regions": ["Orkney"]}, False)):
        assert ("2008 survey" in " ".join(sealpop.load_model(path, **options).counts.notes)) == said

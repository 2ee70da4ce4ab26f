"""The bundled models, as the text of their TOML files."""

from string import Template

from sealpop.data import BUNDLED
from sealpop.data.table import suggestion
from sealpop.errors import InputError

_BEVERTON_HOLT = "1                                # Beverton-Holt density dependence"
_EXTENDED = "{ gamma = [4, 2.5] }             # shape of density dependence"
_MOVEMENT_MODELS = {
    "dds": ("Density-dependent pup survival", "pup_survival", _BEVERTON_HOLT),
    "edds": ("Extended density-dependent pup survival", "pup_survival", _EXTENDED),
    "ddf": ("Density-dependent fecundity", "fecundity", _BEVERTON_HOLT),
    "eddf": ("Extended density-dependent fecundity", "fecundity", _EXTENDED),
}
PRESETS = ("british", *_MOVEMENT_MODELS, "atlantic", "drifting")


def preset_text(name: str = "british") -> str:
    """A preset as a commented TOML file, to start a model of your own from."""
    if name not in PRESETS:
        raise InputError(
            f"There is no model or file {name!r}. Give a TOML file, or one of {', '.join(PRESETS)}."
            + suggestion(name, PRESETS)
        )
    if name not in _MOVEMENT_MODELS:
        return (BUNDLED / f"{name}.toml").read_text(encoding="utf-8")
    title, kind, rho = _MOVEMENT_MODELS[name]
    template = Template((BUNDLED / "movement.toml").read_text(encoding="utf-8"))
    return template.substitute(name=name, title=title, density_dependence=kind, rho=rho)

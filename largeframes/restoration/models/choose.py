"""Finding a model by its name, and refusing the arguments that it would ignore."""

from typing import Any

from largeframes.restoration.models.bandlimited import BandLimited
from largeframes.restoration.models.base import Model
from largeframes.restoration.models.edges import Edges
from largeframes.restoration.models.smooth import Smooth
from largeframes.restoration.models.sound import Sound
from largeframes.restoration.models.validated import Validated

MODELS: dict[str, type[Model]] = {each.name: each for each in (Smooth, Validated, Edges, Sound)}


def read_model(name: Any, arguments: dict[str, Any]) -> Model:
    """Return the model, with its own of the optional `arguments`."""
    if not (isinstance(name, str) and name in MODELS):
        raise ValueError(f"model must be one of {', '.join(map(repr, MODELS))}, got {name!r}")
    given = {key: value for key, value in arguments.items() if value is not None}
    if "noise" in given and "bandwidth" not in given:
        raise ValueError(
            "noise applies only with bandwidth; other models keep good samples as they are"
        )
    kind, chosen = MODELS[name], f"model={name!r}"
    if kind is Smooth and "bandwidth" in given:
        kind, chosen = BandLimited, "bandwidth"
    for key in given:
        if key not in (*kind.own_arguments(), *kind.also_takes):
            raise ValueError(f"{key} cannot be used with {chosen}")
    return kind(**{key: given[key] for key in kind.own_arguments() if key in given})

"""Which methods can honour which parts of a model. A method never drops a part; it refuses."""

from kermack.errors import KermackError, listing
from kermack.model.model import Model
from kermack.model.transforms.stays import stays_of

_COUNTING = ("ssa", "tau", "binomial")


def _needs(model: Model) -> dict[str, tuple[str, ...]]:
    """Each special part of a model whose delays have been resolved, and the methods that can simulate it."""
    structure = model.structure
    parts = {
        "a delay": (structure.lagged, ("ode", "sde", "langevin")),
        "a variable with an equation": (structure.derivatives, ("ode", "sde", "langevin")),
        "a fixed stay": (stays_of(structure, fixed=True), ("ode", "ssa")),
        # Under 'ode', noise is left out on purpose: that is the noise-free limit.
        "declared noise": (structure.noises, ("sde", "langevin", "ode")),
        "a switching environment": (structure.switches, ("ode", *_COUNTING)),
    }
    return {part: methods for part, (present, methods) in parts.items() if present}


def capable_methods(model: Model) -> list[str]:
    return [
        x
        for x in ("ode", *_COUNTING, "sde", "langevin")
        if all(x in methods for methods in _needs(model).values())
    ]


def random_advice(model: Model) -> str:
    """Which method gives random runs of a model."""
    steady = ("ode",) if model.structure.noises else ("ode", "sde")
    if able := [x for x in capable_methods(model) if x not in steady]:
        return f"use '{able[0]}'"
    return f"a random method is needed, and none can simulate {listing(list(_needs(model)))} together"


def require_ability(model: Model, method: str) -> None:
    lacking = [part for part, methods in _needs(model).items() if method not in methods]
    if not lacking:
        return
    able = [f"'{x}'" for x in capable_methods(model) if x != "ode" or not model.structure.noises]
    advice = (
        f"Use method {' or '.join(able)}."
        if able
        else f"No method can simulate {listing(list(_needs(model)))} together; 'ode' leaves out the noise."
    )
    hint = " An erlang stay works under every method." if "a fixed stay" in _needs(model) else ""
    if "a delay" in lacking:
        hint += " For individuals who wait a set time, write the flow with 'after fixed(...)'."
    raise KermackError(f"method '{method}' cannot simulate {listing(lacking)}. {advice}{hint}")

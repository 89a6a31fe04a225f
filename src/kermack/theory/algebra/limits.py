"""Which models exact algebra takes on. It is decided without importing the algebra itself."""

from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError

LIFT = "--prove (prove=True in Python) lifts that limit"
#: Without `prove`, and with it.
MOST_STATES = (30, 200)


def over_budget(what: str, prove: bool) -> UnavailableError:
    return UnavailableError(f"{what}, even with --prove" if prove else f"{what}; {LIFT}")


def require_ordinary(dynamics: Dynamics, prove: bool) -> None:
    structure, terms = dynamics.model.structure, dynamics.delay_noise
    for present, what in (
        (terms.delayed, "delays or fixed stays"),
        (terms.switching, "a switching environment"),
        (structure.events, "events"),
        (dynamics.seasons.parts or dynamics.seasons.changing, "rates that change with time"),
        (structure.noises, "noise"),
    ):
        if present:
            raise UnavailableError(f"exact algebra does not cover a model with {what}")
    if (size := int(dynamics.core.sum())) > MOST_STATES[prove]:
        raise over_budget(f"{size} compartments are too many for exact algebra", prove)
    if not size:
        raise UnavailableError("every compartment only accumulates")

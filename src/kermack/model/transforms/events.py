"""Parameters that events change, rewritten as variables."""

from collections.abc import Collection
from dataclasses import replace

from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.structure import Structure


def assigned_parameters(structure: Structure) -> list[str]:
    targets = {name for event in structure.events for name in event.assignments}
    return [name for name in structure.parameters if name in targets] if targets else []


def followers(structure: Structure, changed: Collection[str], given: Collection[str] = ()) -> list[str]:
    """The parameters that are defined from the changed ones, and have not been `given` a value."""
    moving, free, found = set(changed), set(structure.parameters) - {*changed, *given}, []
    for name in (name for name in structure.definitions if name in free and moving):
        if not moving.isdisjoint(names_in(*structure.inline([structure.definitions[name]]))):
            moving.add(name)
            found.append(name)
    return found


def with_changing_parameters(model: Model) -> Model:
    """Each parameter that an event sets becomes a variable, and each that follows one a standing formula."""
    structure = model.structure
    assigned = structure.derived("assigned", lambda: assigned_parameters(structure))
    if not assigned:
        return model
    candidates = structure.derived("followers", lambda: followers(structure, assigned))
    given = frozenset(name for name in candidates if name in model.overrides)

    def make() -> Structure:
        following = followers(structure, assigned, given)
        changing = {*assigned, *following}
        return replace(
            structure,
            parameters=tuple(name for name in structure.parameters if name not in changing),
            variables=(*structure.variables, *assigned),
            lets=(*structure.lets, *following),
        )

    return model.recast(structure.derived(("changing", given), make))

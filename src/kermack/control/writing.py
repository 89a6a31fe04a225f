"""A plan, written into the text of its model."""

import math
from dataclasses import replace

import numpy as np

from kermack.control.setting import Setting
from kermack.control.transcription import Schedule
from kermack.language.reader import parse, read_structure
from kermack.language.rewriting import text_with_values
from kermack.model.model import Model
from kermack.model.problem import RETIRED


def _value(share: float, low: float, high: float) -> float:
    """With the digits that the search can tell."""
    digits = 9 - math.floor(math.log10(high - low)) if high > low else 0
    return (
        high
        if share > 1 - 1e-7
        else low
        if share < 1e-7 or high == low
        else round(low + share * (high - low), digits)
    )


def chosen_values(setting: Setting, schedule: Schedule) -> dict[str, float]:
    each = zip(schedule.chosen.tolist(), setting.bounds[len(setting.timings) :].tolist(), strict=True)
    return dict(zip(setting.problem.choices, (_value(x, *bounds) for x, bounds in each), strict=True))


def _element(name: str) -> str:
    """As it is typed: a label that is no name or whole number is quoted."""
    family, bracket, labels = name.removesuffix("]").partition("[")
    typed = (
        x if x.isidentifier() or x.isdecimal() or x.startswith('"') else f'"{x}"' for x in labels.split(", ")
    )
    return f"{family}[{', '.join(typed)}]" if bracket else name


def with_initials(planned: Model, model: Model) -> Model:
    """The plan's text no longer has any `initial(...)` that only the problem used."""
    structure, old = planned.structure, model.structure
    lost = {x: old.inline([y])[0] for x, y in old.definitions.items() if x not in structure.definitions}
    if not lost:
        return planned
    more = {"definitions": {**structure.definitions, **lost}, "spans": {**old.spans, **structure.spans}}
    return Model(replace(structure, parameters=(*structure.parameters, *lost), **more), planned.settings)  # type: ignore[arg-type]


def with_plan(model: Model, setting: Setting, schedule: Schedule) -> Model:
    """The statements of the problem become comments, and each change of a control an event."""
    changes: dict[float, list[str]] = {}
    for name, timing, levels, bounds in zip(
        setting.names, setting.timings, schedule.levels, setting.bounds.tolist(), strict=False
    ):
        values, before = (
            [*(_value(x, *bounds) for x in levels.tolist()), model.values[name]],
            model.values[name],
        )
        for time, value in zip(schedule.edges[timing].tolist(), values, strict=True):
            if time < setting.last and (value != before or time == timing.first):
                changes.setdefault(time, []).append(
                    f"{_element(name)} = {np.format_float_positional(value, trim='-')}"
                )
            before = value
    source = model.structure.source
    text = text_with_values(model.with_values(chosen_values(setting, schedule)))
    written = read_structure(type(source)(source.name, text, source.folder, source.confined), {})
    lines = text.rstrip("\n").split("\n")
    numbers = {
        k
        for x in written.problem.spans
        for k in range(text.count("\n", 0, x.start), text.count("\n", 0, x.end) + 1)
    }
    for k, line in enumerate(lines):
        if k in numbers or (
            line.partition("#")[0].strip(" \t:") in ("control", "choose", "require") and line[0] not in " \t"
        ):
            lines[k] = f"{RETIRED}{line}"
    events = [f"at {time:.15g}: {', '.join(each)}" for time, each in sorted(changes.items())]
    # Events at one time act in order, and the model's own may read the controls.
    first = min((text.count("\n", 0, x.span.start) for x in written.events), default=len(lines))
    lines[first:first] = ["", "# The plan", *events, ""] * bool(events)
    return parse(
        "\n".join(lines).rstrip("\n") + "\n", name=source.name, folder=source.folder, confined=source.confined
    )

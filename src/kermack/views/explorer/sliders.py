"""A slider's range and step for each parameter and starting value."""

import math
from typing import Any

from kermack.views.explorer.request import Draft

MOST_CONTROLS = 200


def controls(draft: Draft) -> dict[str, Any]:
    """Single values come before the elements of arrays, so that a large array does not crowd them out."""
    model, written, standing = draft.model(), draft.written().values, draft.standing()
    structure, start = model.structure, model.start
    names = [x for x in (*model.parameters, *start) if x.partition("[")[0] in structure.families]
    shown = set(sorted(names, key=lambda name: "[" in name)[:MOST_CONTROLS])
    population = sum(written.get(x, 0.0) for x in model.compartments)
    counted = population > 10 and all(written.get(x, 0.0) % 1 == 0 for x in model.compartments)
    found = []
    for name in (x for x in names if x in shown):
        usual, is_start = written.get(name, model.values[name]), name in start
        reach = 3 * abs(usual) or (0.5 * population if is_start else 0) or 1.0
        whole = name in structure.sizing or (counted and name in model.compartments)
        reach = max(reach, 100.0 if is_start else 10.0) if whole else min(reach, 1e300)
        step = max(10.0 ** math.floor(math.log10(reach) - 2.3), float(whole))
        found.append(
            {
                "name": name,
                "group": "start" if is_start else "parameters",
                "description": structure.families[name.partition("[")[0]].description,
                "value": model.values[name],
                "written": usual,
                "low": -reach if usual < 0 else int(name in structure.sizing),
                "high": reach,
                "step": step,
            }
        )
    lapsed = [x._asdict() for x in draft.changes if x.name not in standing]
    return {"controls": found, "left_out": len(names) - len(found), "lapsed": lapsed}

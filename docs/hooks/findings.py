"""Shows the findings of an analysis as the attributes that they are, though they are written as methods."""

from typing import Any

import griffe

_DESCRIPTORS = ("Finding", "headline", "cached_result")


class Findings(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            if isinstance(member, griffe.Function) and any(
                x.callable_path.endswith(_DESCRIPTORS) for x in member.decorators
            ):
                shown = griffe.Attribute(
                    name, lineno=member.lineno, docstring=member.docstring, annotation=member.returns
                )
                cls.set_member(name, shown)

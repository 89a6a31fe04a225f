"""What is said of a model's identifiability."""

from kermack.inference.identifiability.analysis import Identifiability


def identifiability_summary(found: Identifiability) -> str:
    fixed, count = len(found.identifiable), len(found.identifiable) + len(found.unidentifiable)
    if fixed == count:
        return "Every unknown is identifiable."
    return f"Identifiable unknowns: {fixed} of {count}. The sensitivities have rank {found.rank}."


def identifiability_rows(found: Identifiability) -> list[list[str]]:
    names = {"Identifiable": found.identifiable, "Unidentifiable": found.unidentifiable}
    return [
        *([label, ", ".join(x)] for label, x in names.items() if x),
        *(["" if k else "Fixed combinations", x] for k, x in enumerate(found.combinations)),
    ]

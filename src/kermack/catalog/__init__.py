"""The models that ship with Kermack."""

from pathlib import Path

FOLDER = Path(__file__).parent / "files"


def shipped_files() -> list[Path]:
    return sorted(FOLDER.glob("*.epi"), key=lambda path: path.stem)


def models() -> list[str]:
    """List the models that come with Kermack.

    Returns:
        Their names in alphabetical order. `load` takes any of them.

    Examples:
        >>> "sir" in kermack.models()
        True
    """
    return [path.stem for path in shipped_files()]

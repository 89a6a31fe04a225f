"""The models that ship with Kermack."""

from pathlib import Path

FOLDER = Path(__file__).parent / "files"


def shipped_files() -> list[Path]:
    return sorted(FOLDER.glob("*.epi"), key=lambda path: path.stem)


def models() -> list[str]:
    """The names of the catalogue's models."""
    return [path.stem for path in shipped_files()]

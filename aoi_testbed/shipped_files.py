"""The folders that ship beside the code."""

from pathlib import Path


def shipped(name: str) -> Path:
    """`experiments` or `deploy`: inside an installed wheel, or at the top of a checkout."""
    package = Path(__file__).parent
    inside = package / "shipped" / name
    return inside if inside.is_dir() else package.parent / name

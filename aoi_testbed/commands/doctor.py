"""`aoi-testbed doctor`"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def command(
    lab: Annotated[Path, typer.Option(help="The lab file.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """List a lab's agents as up or down, and say what to mend. Exits 1 if a run could not start."""
    import msgspec

    from aoi_core.lab_file import read_lab
    from aoi_testbed.doctor import diagnose

    diagnosis = diagnose(read_lab(lab))
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(diagnosis.to_document())).decode())
    else:
        print("\n".join(diagnosis.lines()))
    if not diagnosis.is_sound:
        raise typer.Exit(1)

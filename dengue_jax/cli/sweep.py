"""`sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from dengue_jax.cli.places import ClusterOptions
from dengue_jax.cli.printing import JsonFlag, print_json, print_notes, print_table, progress_display
from dengue_jax.errors import ComputationError


def sweep(
    spec: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The model and the design.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where sweep.nc is written.")],
    cluster: ClusterOptions,
    as_json: JsonFlag = False,
) -> None:
    """Solve a model for many parameter values. Run it again to resume."""
    from dengue_jax.sweeps import results, running
    from dengue_jax.sweeps.spec import read_sweep_spec

    cluster.join()
    arguments = read_sweep_spec(spec)
    with progress_display() as progress:
        dataset = running.sweep(**arguments, out=out, progress=progress)
    if cluster.process_id:
        return
    with dataset:
        found = {"path": str(out / results.FILE_NAME), **results.overview(dataset)}
    if as_json:
        print_json(found)
    else:
        print(f"{found['status']['ok']:,} of {found['runs']:,} runs solved. See {found['path']}.")
        if rows := [[name, *spread.values()] for name, spread in found["summaries"].items()]:
            print_table(("summary", "min", "mean", "max"), rows)
        if found["float32_error"] is not None:
            print(f"float32 differs from float64 by {found['float32_error']:.1e} on a sample.")
        print_notes(found["notes"])
    if not found["status"]["ok"]:
        raise ComputationError("No run was solved. See `status` in the result for the reasons.")


COMMANDS = (sweep,)

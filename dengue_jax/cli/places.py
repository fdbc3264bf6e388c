"""The options of jobs on many places, and of jobs that several machines share."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dengue_jax.cli.data_options import DataOptions
from dengue_jax.errors import InputError

if TYPE_CHECKING:
    from dengue_jax.inference.many import Places

_CLUSTER, _PLACES = "Several machines", "Many places"


@dataclass
class ClusterOptions:
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where process 0 runs.", rich_help_panel=_CLUSTER),
    ] = None
    processes: Annotated[
        int | None, typer.Option(min=1, help="How many share the work.", rich_help_panel=_CLUSTER)
    ] = None
    process_id: Annotated[
        int | None, typer.Option(help="Which this is, from 0.", rich_help_panel=_CLUSTER)
    ] = None
    bind: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where process 0 listens, if not at the coordinator's address.",
            rich_help_panel=_CLUSTER,
        ),
    ] = None

    def join(self) -> None:
        from dengue_jax.parallel.cluster import join_cluster

        join_cluster(self.coordinator, self.processes, self.process_id, self.bind)


@dataclass
class PlacesOptions(ClusterOptions):
    by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Each of its values is a place.", rich_help_panel=_PLACES
        ),
    ] = None
    populations: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A table of places and their people.", rich_help_panel=_PLACES
        ),
    ] = None
    borrow: Annotated[
        bool | None,
        typer.Option(
            "--borrow/--no-borrow",
            help="Learn each place's priors from the others. By default, unless blending.",
            rich_help_panel=_PLACES,
        ),
    ] = None

    def __post_init__(self) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if given and self.by is None:
            flag = given[0].replace("_", "-")
            raise InputError(f"--{flag} is for many places. Name their column with --by.")

    def read(self, data: DataOptions, out: Path | None, covariates: Sequence[str] = ()) -> "Places":
        if self.coordinator and not out:
            raise InputError("Processes meet in the output folder. Give each the same --out.")
        places = data.read_by(str(self.by), covariates, self.populations)
        self.join()
        return places

    @contextlib.contextmanager
    def finishing(self, out: Path | None) -> Iterator[None]:
        """Around the writing of the results, after which the finished tasks are not needed."""
        import jax

        from dengue_jax.parallel.jobs import forget

        if self.coordinator:
            jax.distributed.shutdown()  # It waits until every process has read them.
        if self.process_id:
            raise typer.Exit
        yield
        if out and self.by is not None:
            forget(out)

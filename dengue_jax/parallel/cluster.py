"""Joining the processes of a job that spans several machines."""

import re
import socket

import jax

from dengue_jax.errors import InputError
from dengue_jax.limits import check_most


def join_cluster(
    coordinator: str | None, processes: int | None, process_id: int | None, bind: str | None = None
) -> None:
    """Start `jax.distributed`, unless nothing is given. Call it before any other use of JAX.

    Nothing is guessed from the environment, and process 0 listens only on `bind`, which is the
    coordinator's address by default.
    """
    if (coordinator, processes, process_id, bind) == (None,) * 4:
        return
    if coordinator is None or processes is None or process_id is None:
        raise InputError("A cluster needs --coordinator, --processes and --process-id together.")
    for address in filter(None, (coordinator, bind)):
        match = re.fullmatch(r"[\w.:\[\]-]+:(\d+)", address)
        if not match or not 0 < int(match[1]) < 2**16:
            raise InputError(f"{address!r} is not HOST:PORT, such as node01:29500.")
    check_most("processes", processes)
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}.")
    if process_id == 0:
        _check_free(bind or coordinator)
    # Runs are independent, so no arrays pass between processes and no port is opened for them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # That service would swallow the scheduler's SIGTERM, and finished blocks are saved already.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind or coordinator,
    )


def _check_free(address: str) -> None:
    """JAX crashes, with no exception to catch, if it cannot listen there."""
    host, _, port = address.rpartition(":")
    try:
        family, *_, place = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except OSError as error:
        raise InputError(
            f"Process 0 cannot listen on {address}: {error.strerror}. Choose a free port, on an "
            "address of its own machine."
        ) from None

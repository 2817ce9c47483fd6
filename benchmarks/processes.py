"""Joining processes on this machine by JAX, over the loopback interface alone."""

import functools
import socket


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def join(address: str, count: int, rank: int) -> None:
    import jax
    from jax._src.lib import _jax

    # JAX has no setting for the address that its collectives listen on.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address, count, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

"""Counting compilations, which has none of a timing's noise."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    """A list that gets the name of each program lowered for the compiler."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

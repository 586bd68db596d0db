"""Rules that follow views into loops, branches and calls.

Each rebuilds its operation from JAX's public function, around the interpreted body.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec

from jaxqlp._base.dispatch import padded
from jaxqlp._models.tracing.views import Joined, NoRule, is_view, specs


def _jit(walker: Any, eqn: JaxprEqn, args: list) -> list:
    def constrained(x: Any, sharding: Any) -> Any:
        is_automatic = isinstance(sharding, NamedSharding) and sharding.mesh.auto_axes
        if is_view(x) or not is_automatic or sharding.mesh.explicit_axes:
            return x
        return lax.with_sharding_constraint(x, sharding)

    results = walker.jitted(eqn.params["jaxpr"], args)
    return list(map(constrained, results, eqn.params["out_shardings"]))


def _call(walker: Any, eqn: JaxprEqn, args: list) -> list:
    return walker.run(eqn.params["call_jaxpr"], args)


def _custom_derivative(walker: Any, eqn: JaxprEqn, args: list) -> list:
    return walker.custom_derivative(eqn, args)


def _remat(walker: Any, eqn: JaxprEqn, args: list) -> list:
    body = walker.threaded(partial(walker.run, eqn.params["jaxpr"]))
    prevent_cse = eqn.params["prevent_cse"]  # may be a flag for each argument
    walker.state, results = jax.checkpoint(
        body,
        prevent_cse=any(prevent_cse) if isinstance(prevent_cse, tuple) else prevent_cse,
        policy=eqn.params["policy"],
    )(walker.state, args)
    return results


def _cond(walker: Any, eqn: JaxprEqn, args: list) -> list:
    if eqn.params.get("branches_platforms"):  # some branches may not lower here
        raise NoRule
    branches = [
        walker.threaded(partial(walker.run_formed, branch))
        for branch in eqn.params["branches"]
    ]
    walker.state, results = lax.switch(args[0], branches, walker.state, args[1:])
    return results


def _while(walker: Any, eqn: JaxprEqn, args: list) -> list:
    settings = eqn.params
    middle = settings["cond_nconsts"]
    start = middle + settings["body_nconsts"]

    def test(carry: list) -> Any:
        return walker.run_formed(settings["cond_jaxpr"], args[:middle] + carry)[0]

    def step(carry: list) -> list:
        return walker.run_formed(settings["body_jaxpr"], args[middle:start] + carry)

    if settings["cond_jaxpr"].out_avals[0].shape:  # under vmap, one test for each row
        raise NoRule
    walker.state, results = lax.while_loop(
        lambda both: walker.threaded(test)(*both)[1],
        lambda both: walker.threaded(step)(*both),
        (walker.state, walker.formed(args[start:], eqn.invars[start:], eqn)),
    )
    return results


def _scan(walker: Any, eqn: JaxprEqn, args: list) -> list:
    settings = eqn.params
    start, carried = _scan_counts(settings)
    stop, length = start + carried, settings["length"]
    inputs = [x.layers() if is_view(x) else (x, lambda x: x) for x in args[stop:]]

    def step(carry: list, index: Any, slices: list) -> list:
        layers = [layer(x) for (_, layer), x in zip(inputs, slices, strict=True)]
        walker.loops.append((length, index))
        try:
            return walker.run_formed(settings["jaxpr"], args[:start] + carry + layers)
        finally:
            walker.loops.pop()

    def body(both: tuple, xs: tuple) -> tuple:
        state, results = walker.threaded(step)(*both, *xs)
        return (state, results[:carried]), results[carried:]

    stacked: list
    (walker.state, carry), stacked = lax.scan(
        body,
        (walker.state, walker.formed(args[start:stop], eqn.invars[start:stop], eqn)),
        (lax.iota("int32", length), [x for x, _ in inputs]),
        reverse=settings["reverse"],
        unroll=settings["unroll"],
    )
    return carry + stacked


def _scan_counts(settings: dict) -> tuple[int, int]:
    """How many of a scan's arguments are constant, and how many are carried."""
    if "num_consts" in settings:
        return settings["num_consts"], settings["num_carry"]
    constants, carry, _ = settings["ft_in"].unpack()
    return len(constants), len(carry)


def _shard_map(walker: Any, eqn: JaxprEqn, args: list) -> list:
    settings, jaxpr = eqn.params, eqn.params["jaxpr"]
    axes = settings["newly_manual_axes"]

    def local(x: Any, var: Any) -> Any:
        return dataclasses.replace(x, shape=var.aval.shape) if is_view(x) else x

    def body(args: list) -> list:
        with walker.on_shards(tuple(sorted(axes))):
            return walker.run_formed(jaxpr, list(map(local, args, jaxpr.invars)))

    if any(isinstance(x, Joined) for x in args):
        raise NoRule
    shares = [
        specs(x, padded(spec, x.ndim)) if is_view(x) else spec
        for x, spec in zip(args, settings["in_specs"], strict=True)
    ]
    walker.state, results = jax.shard_map(
        walker.threaded(body),
        mesh=settings["mesh"],
        in_specs=(PartitionSpec(), shares),
        out_specs=(PartitionSpec(), list(settings["out_specs"])),
        axis_names=axes,
        check_vma=settings["check_vma"],
    )(walker.state, args)
    return results


CONTROL_FLOW: dict[str, Callable] = {
    "closed_call": _call,
    "cond": _cond,
    "custom_jvp_call": _custom_derivative,
    "custom_vjp_call": _custom_derivative,
    "jit": _jit,
    "remat2": _remat,
    "scan": _scan,
    "shard_map": _shard_map,
    "while": _while,
}

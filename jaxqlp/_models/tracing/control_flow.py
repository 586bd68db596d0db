"""Rules that follow views into loops, branches and calls.

Each rebuilds its operation from JAX's public function, around the interpreted body.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec

from jaxqlp._base.transforms.meshes import padded, spec_of
from jaxqlp._models.tracing.bases import widening_by_layer
from jaxqlp._models.tracing.views import Joined, NoRule, formed, is_view, specs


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
    branches = [partial(walker.run_formed, branch) for branch in eqn.params["branches"]]
    branches = list(map(walker.threaded, walker.branching(branches, args[1:])))
    walker.state, results = lax.switch(
        formed(args[0]), branches, walker.state, args[1:]
    )
    return results


def _while(walker: Any, eqn: JaxprEqn, args: list) -> list:
    settings = eqn.params
    middle = settings["cond_nconsts"]
    start = middle + settings["body_nconsts"]

    # The test joins the body, since a loop's own condition cannot update the state.
    def with_test(carry: list) -> list:
        [goes_on] = walker.run_formed(settings["cond_jaxpr"], args[:middle] + carry)
        return [formed(goes_on), *carry]

    def step(carry: list, *_: Any) -> list:
        body = settings["body_jaxpr"]
        return with_test(walker.run_formed(body, args[middle:start] + carry[1:]))

    if settings["cond_jaxpr"].out_avals[0].shape:  # under vmap, one test for each row
        raise NoRule
    carry = with_test(walker.formed(args[start:], eqn.invars[start:], eqn))
    step, carry = walker.looping(step, carry, [], None, args)
    with widening_by_layer(args):
        walker.state, results = lax.while_loop(
            lambda both: both[1][0],
            lambda both: walker.threaded(step)(*both, None, []),
            (walker.state, carry),
        )
    return results[1:]


def _scan(walker: Any, eqn: JaxprEqn, args: list) -> list:
    settings = eqn.params
    start, carried = scan_counts(settings)
    stop, length = start + carried, settings["length"]
    xs = _unjoined(walker, eqn, args[stop:], eqn.invars[stop:])
    stacks, layers_of = layered(xs)

    def step(carry: list, index: Any, layers: list) -> list:
        return walker.run_formed(settings["jaxpr"], args[:start] + carry + layers)

    carry = walker.formed(args[start:stop], eqn.invars[start:stop], eqn)
    step, carry = walker.looping(step, carry, xs, length, args)

    def body(both: tuple, scanned: tuple) -> tuple:
        index, slices = scanned
        state, results = walker.threaded(step)(*both, index, layers_of(slices))
        return (state, results[:carried]), results[carried:]

    stacked: list
    with widening_by_layer(args):
        (walker.state, carry), stacked = lax.scan(
            body,
            (walker.state, carry),
            (lax.iota("int32", length), stacks),
            reverse=settings["reverse"],
            unroll=settings["unroll"],
        )
    return carry + stacked


def layered(xs: list) -> tuple[list, Callable[[list], list]]:
    """What to scan over, and a function from its slices to the values of one step."""
    pairs = [x.layers() if is_view(x) else (x, lambda x: x) for x in xs]
    return [stack for stack, _ in pairs], lambda slices: [
        layer(x) for (_, layer), x in zip(pairs, slices, strict=True)
    ]


def scan_counts(settings: dict) -> tuple[int, int]:
    """How many of a scan's arguments are constant, and how many are carried."""
    if "num_consts" in settings:
        return settings["num_consts"], settings["num_carry"]
    constants, carry, _ = settings["ft_in"].unpack()
    return len(constants), len(carry)


def _shard_map(walker: Any, eqn: JaxprEqn, args: list) -> list:
    settings, jaxpr = eqn.params, eqn.params["jaxpr"]

    def local(x: Any, var: Any) -> Any:
        return x.mapped(lambda part: part, var.aval.shape) if is_view(x) else x

    def body(args: list) -> list:
        return walker.run_formed(jaxpr, list(map(local, args, jaxpr.invars)))

    def split_as_traced(x: Any, atom: Any) -> Any:
        if not is_view(x) or not any(split := spec_of(atom.aval)):
            return x
        shardings = jax.tree.map(
            lambda spec: atom.aval.sharding.update(spec=spec), specs(x, split)
        )
        return jax.sharding.reshard(x, shardings)

    args = _unjoined(walker, eqn, args, eqn.invars)
    shares = [
        specs(x, padded(spec, x.ndim)) if is_view(x) else spec
        for x, spec in zip(args, settings["in_specs"], strict=True)
    ]
    walker.state, results = jax.shard_map(
        walker.threaded(walker.sharding(body, settings)),
        mesh=settings["mesh"],
        in_specs=(PartitionSpec(), shares),
        out_specs=(PartitionSpec(), list(settings["out_specs"])),
        axis_names=settings["newly_manual_axes"],
        check_vma=settings["check_vma"],
    )(walker.state, list(map(split_as_traced, args, eqn.invars)))
    return results


def _unjoined(walker: Any, eqn: JaxprEqn, values: list, atoms: Sequence) -> list:
    """Joined views formed, since an equal share of one may span several pieces."""
    return [
        walker.formed([x], [atom], eqn)[0] if isinstance(x, Joined) else x
        for x, atom in zip(values, atoms, strict=True)
    ]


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

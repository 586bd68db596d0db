"""How to cut a product's long sum into runs, which depends on the devices."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxqlp._base.xla.platforms import device_count
from jaxqlp._base.xla.thresholds import PLAIN_SUM, SHORT_SUM

_DITHERED_SUM = 2**16  # n independent errors come to √n/8 eps


class SumSplit(NamedTuple):
    """How to split a long sum: into equal shards, those into slabs, those into runs."""

    shards: int
    slab: int  # at most this many terms of each shard are copied at a time
    run: int  # terms that are added in sequence


def is_dithered(terms: int, rows: int, columns: int) -> bool:
    """Whether to dither a rows×columns product, and not split its sum into slabs.

    Slabs copy both operands, which can double the time of a lopsided product.
    Dithering touches only the thin one.
    """
    is_long = PLAIN_SUM < terms <= _DITHERED_SUM
    return is_long and _is_wide(rows, columns) and _is_lopsided(rows, columns)


def is_side_by_side(terms: int, rows: int, columns: int) -> bool:
    """Whether one CPU should take all of a sum's runs at once, and not in a loop.

    Each is too small a product to share out well, and their results take little room.
    """
    is_few = terms <= 8 * PLAIN_SUM and max(rows, columns) <= PLAIN_SUM
    return is_few and _is_wide(rows, columns) and not _is_lopsided(rows, columns)


def is_one_kernel(sizes: Iterable[int]) -> bool:
    """Whether an accelerator takes a product in less time than a few launches."""
    *others, longest = sorted(sizes)
    return longest <= PLAIN_SUM and longest * math.prod(others) <= 2**24


def slabs_to_widen(entries: int, terms: int, thin: int) -> int:
    """In how many slabs a product widens an operand of 8 or 16 bits.

    Each takes a few launches and a pass over the result, so none is smaller than that.
    """
    return min(-(-entries // 2**22), terms // max(thin, 1), 8)


def in_slabs(split: SumSplit | None, count: int, terms: int, module: Any) -> SumSplit:
    """The split, changed so that it has at least this many slabs."""
    shards = math.gcd(terms, device_count(module))
    most = -(-terms // shards // count)
    if split is None or split.run >= most:
        return SumSplit(shards, most, most)
    return split._replace(slab=min(split.slab, most // split.run * split.run))


def split_on_cpu(
    terms: int, rows: int, columns: int, module: Any, adds_rows: bool
) -> SumSplit | None:
    """How to split a rows×columns product's sum; None if it can stay whole.

    `adds_rows` says that the sum is not over the larger operand's last axis.
    """
    thin, wide = sorted((rows, columns))
    slab = 2**20 // max(wide, 1)
    if thin == 1:  # runs along the last axis would have to be transposed
        plain, run = SHORT_SUM, SHORT_SUM if adds_rows and wide >= 16 else 1
    elif not _is_wide(rows, columns):
        plain, run = 192, SHORT_SUM
        slab = min(slab, SHORT_SUM * run)  # a tree over more runs is twice as slow
    else:
        plain, run = PLAIN_SUM, 2 * SHORT_SUM
        if not _is_lopsided(rows, columns):  # a stack of runs would be transposed
            slab = run = PLAIN_SUM
    if terms <= plain or not thin:
        return None
    shards = math.gcd(terms, device_count(module))
    even = _even(terms // shards, run)
    return SumSplit(shards, max(slab // run, 1) * even, even)


def split_on_accelerator(
    terms: int, rows: int, columns: int, module: Any, members: int, is_exact: bool
) -> SumSplit | None:
    """`split_on_cpu`'s counterpart, for a batch of so many members.

    The runs go side by side, which also fills a GPU that a small result leaves idle.
    One matrix is not copied if they divide the sum evenly and their results are small.
    Unless the product `is_exact`, its operands' rounding hides a short sum's.
    """
    thin, wide = sorted((rows, columns))
    is_sequence = is_exact and thin > 1  # XLA adds a product with a vector as a tree
    if terms <= (2 * SHORT_SUM if is_sequence else _DITHERED_SUM) or not thin:
        return None
    shards = math.gcd(terms, device_count(module))
    length, most = terms // shards, 1 if thin == 1 else 2 * SHORT_SUM
    divisors = (run for run in range(most, most // 4, -1) if length % run == 0)
    run = next(divisors, _even(length, most))
    results, copies = members * rows * columns, members * (rows + columns) * run
    count = -(-length // run)
    scratch = count * (results + copies * (members > 1 or length % run > 0))
    if scratch > max(2**24, members * wide * length // 16):
        count = max(2**25 // (results + copies), 1)
    return SumSplit(shards, count * run, run)


def _even(length: int, most: int) -> int:
    """The length of runs that are at most `most` long, and as even as they can be."""
    return -(-length // -(-length // most))


def split_of_symbolic_sum(module: Any, on_cpu: bool) -> SumSplit | None:
    """How to split a sum whose length `jax.export` leaves open; None if it is not.

    The operands are padded to whole slabs, so a slab is short. A loop over such slabs
    would be slow on an accelerator, and would move data between devices.
    """
    is_split = on_cpu and device_count(module) == 1
    return SumSplit(1, PLAIN_SUM, SHORT_SUM) if is_split else None


def _is_wide(rows: int, columns: int) -> bool:
    """Whether a CPU multiplies so fast in one piece that short runs would cost much."""
    thin, wide = sorted((rows, columns))
    return thin >= 40 or (thin > 1 and columns >= 96) or (thin >= 16 and wide >= 96)


def _is_lopsided(rows: int, columns: int) -> bool:
    return max(rows, columns) >= 2 * min(rows, columns)

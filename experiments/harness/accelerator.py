"""Running the solvers' accelerator path on a CPU, and counting what a GPU would launch for it.

The kernels come from the compiled program. How often each loop turns, and which way each branch
goes, comes from a run on the CPU.
"""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import lax

# A test of a condition waits for the host, which takes about as long as this many launches.
TEST = 5
_FREE = re.compile(r"\b(parameter|constant|tuple|get-tuple-element|bitcast|after-all)\(")
_INNER = re.compile(r"\b(while|conditional|call)\(")

# Each place in the traced code has a number. Its counts are of entries, and of each part's runs.
Counts = Counter[tuple[int, Any]]


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Makes the library trace what it would for a GPU. JAX's caches cannot see that, so they go."""
    jax.clear_caches()
    try:
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            yield
    finally:
        jax.clear_caches()


def count_launches(function: Callable[..., Any], arrays: Any, device: Any) -> dict[str, int]:
    """The kernels and tests of `function(*arrays)`, compiled for a `device` that may be absent."""
    counts: Counts = Counter()
    with _numbered(lambda key: jax.debug.callback(lambda: counts.update([key]))):
        jax.block_until_ready(jax.jit(function)(*arrays))
        jax.effects_barrier()
    place = jax.sharding.make_single_device_sharding(device)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in arrays]
    with _numbered(lambda key: None):
        program = jax.jit(function).lower(*shapes).compile()
    kernels, tests = _tally(program.as_text(), counts)
    megabytes = program.memory_analysis().temp_size_in_bytes >> 20
    return {
        "kernels": kernels,
        "tests": tests,
        "launches": kernels + TEST * tests,
        "MiB": megabytes,
    }


@contextlib.contextmanager
def _numbered(note: Callable[[tuple[int, Any]], Any]) -> Iterator[None]:
    """Names each loop and branch in the order of tracing, and has it `note` when its parts run."""
    numbers, while_loop, switch = itertools.count(), lax.while_loop, lax.switch

    def noting(number: int, index: int, part: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *state: (note((number, index)), part(*state))[1]

    def numbered_loop(keep_going: Any, body: Any, state: Any) -> Any:
        note((number := next(numbers), "entry"))
        with jax.named_scope(f"place{number}"):
            return while_loop(keep_going, noting(number, 0, body), state)

    def numbered_switch(index: Any, branches: Any, *state: Any) -> Any:
        note((number := next(numbers), "entry"))
        with jax.named_scope(f"place{number}"):
            return switch(index, [noting(number, *pair) for pair in enumerate(branches)], *state)

    def numbered_cond(flag: Any, if_true: Any, if_false: Any, *state: Any) -> Any:
        return numbered_switch(jax.numpy.int32(flag), [if_false, if_true], *state)

    patches = {"while_loop": numbered_loop, "switch": numbered_switch, "cond": numbered_cond}
    with accelerator_path(), mock.patch.multiple(lax, **patches):
        yield


def _tally(text: str, counts: Counts) -> tuple[int, int]:
    """The kernels and the tests of a program in XLA's text form."""
    blocks = re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE)
    bodies = {name: body.splitlines() for _, name, body in blocks}
    kernels: dict[Any, int] = {}
    tests: dict[int, int] = {}

    def own_kernels(name: str) -> int:
        """Those of one run of a computation. Parts that run as the data decides go to `kernels`."""
        total = 0
        for line in bodies[name]:
            head = line.split(", metadata=")[0]
            if not (inner := _INNER.search(head)):
                total += not _FREE.search(head)
                continue
            parts = [part for part in re.findall(r"%[\w.\-]+", head) if part in bodies]
            sizes = [own_kernels(part) for part in parts]
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if trips or inner[1] == "call":
                total += sizes[-1] * int(trips[1] if trips else 1)
                continue
            number = int(re.findall(r"place(\d+)", line)[-1])
            tests[number] = counts[number, "entry"]
            if inner[1] == "while":
                tests[number] += counts[number, 0]
                kernels[number, "condition"] = sizes.pop(0) * tests[number]
            kernels.update({(number, i): size * counts[number, i] for i, size in enumerate(sizes)})
        return total

    always = own_kernels(next(name for entry, name, _ in blocks if entry))
    return always + sum(kernels.values()), sum(tests.values())

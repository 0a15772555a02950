"""Timing that is fair on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

# A quicker call is repeated for so many seconds, as one hiccup would decide its time.
_SHORTEST_TURN = 0.3


def seconds(function: Callable[[], Any]) -> float:
    """The time of one call, until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def interleaved(functions: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median time of each function over rounds in which they take turns. Warm them up first."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            # The threads of the previous library spin for a while after its last call.
            time.sleep(0.15 if rounds > 1 else 0)
            turn = [seconds(function)]
            while rounds > 1 and sum(turn) < _SHORTEST_TURN:
                turn.append(seconds(function))
            times[name].append(statistics.median(turn))
    return {name: statistics.median(values) for name, values in times.items()}


def compiled(
    function: Callable[..., Any], *arguments: Any
) -> tuple[Callable[[], Any], float, float]:
    """A warmed-up call of the jitted function, its compile time, and XLA's peak memory in MB."""
    arguments = jax.device_put(arguments)
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    compile_time = time.perf_counter() - start
    memory = program.memory_analysis()
    jax.block_until_ready(program(*arguments))
    peak = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    return lambda: program(*arguments), compile_time, peak


def product_rate(side: int) -> float:
    """The multiplications a second in a product of two square float32 matrices."""
    matrix = jax.random.normal(jax.random.key(0), (side, side), "float32")
    call, _, _ = compiled(lambda x: jax.numpy.matmul(x, x, precision="highest"), matrix)
    return side**3 / min(seconds(call) for _ in range(5))

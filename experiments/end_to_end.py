"""Training through `soft_omp`, beside the simple alternative. The hard solvers are judged."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.signal import convolve2d
from sklearn.datasets import load_digits

import itl_jax as itl
from experiments.harness import inputs
from experiments.harness.reports import markdown, panels
from experiments.harness.runs import Run, from_command_line, grid

START = {"p": 1.7, "sigma_scale": 1.0}
FACE_SHAPE, FACE_SPARSITY = inputs.face_shape(24), 10
TITLES = {
    "order": "p and σ: recovery error",
    "layer": "A layer: wrong digits",
    "loss": "A learned loss: wrong faces",
}


@eqx.filter_jit
def descend(
    loss: Callable[..., Any], model: Any, data: Any, key: Any, steps: int, rate: float
) -> Any:
    """Adam on `loss(model, key, data)`, with a new key at each step."""
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), adam)
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)

    def step(carry: Any, key: Any) -> tuple[Any, None]:
        slope = jax.grad(lambda x: loss(eqx.combine(x, rest), key, data))(carry[0])
        updates, state = optimizer.update(slope, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(key, steps)
    return eqx.combine(jax.lax.scan(step, (arrays, optimizer.init(arrays)), keys)[0][0], rest)


def best_on_grid(error: Callable[[dict[str, Any]], Any], side: int) -> dict[str, Any]:
    points = grid(p=list(np.geomspace(0.6, 3, side)), sigma_scale=list(np.geomspace(0.5, 8, side)))
    return min(points, key=lambda point: float(error(point)))


def soft_recovery(logs: Any, key: Any, data: Any) -> Any:
    rows = jax.random.choice(key, len(data[1]), (32,))
    code = itl.soft_omp(data[0], data[1][rows], 5, **jax.tree.map(jnp.exp, logs))
    return jnp.linalg.norm(code - data[2][rows], axis=1).mean()


def order(noise: str, steps: int, side: int, seed: int) -> dict[str, float]:
    """The error of `inok_omp` on new signals, with p and σ that were chosen on 256 others."""
    keys = jax.random.split(jax.random.key(seed), 3)
    problem = itl.datasets.sparse_problem(keys[0], 768, shape=(64, 128), sparsity=5)
    signals = itl.datasets.add_noise(keys[1], problem.signals, noise)
    train, test = ((problem.dictionary, signals[x], problem.coef[x]) for x in np.s_[:256, 256:])
    error = partial(itl.recovery_loss, sparsity=5)
    logs = descend(soft_recovery, jax.tree.map(jnp.log, START), train, keys[2], steps, 0.1)
    chosen = {
        "the paper's values": START,
        "a grid": best_on_grid(lambda point: error(point, *train), side),
        "through soft_omp": jax.tree.map(jnp.exp, logs),
    }
    return {way: float(error(params, *test)) for way, params in chosen.items()}


class Classifier(eqx.Module):
    """A sparse code in atoms of its own, and a linear head."""

    atoms: jax.Array
    logs: dict[str, jax.Array]
    head: eqx.nn.Linear

    def __call__(self, images: Any, coder: Callable[..., Any]) -> Any:
        atoms = self.atoms / jnp.linalg.norm(self.atoms, axis=0, keepdims=True)
        return jax.vmap(self.head)(coder(atoms, images, jax.tree.map(jnp.exp, self.logs)))


def soft_code(atoms: Any, images: Any, params: Any) -> Any:
    return itl.soft_omp(atoms, images, 4, p=params["p"], sigma_scale=params["sigma_scale"])


def hard_code(atoms: Any, images: Any, params: Any) -> Any:
    return itl.inok_omp(atoms, images, 4, p=params["p"], sigma_scale=params["sigma_scale"]).coef


def fixed_code(*arguments: Any) -> Any:
    return hard_code(*jax.lax.stop_gradient(arguments))


def fista_code(atoms: Any, images: Any, params: Any) -> Any:
    """Thirty steps of FISTA, with a learned penalty."""
    length, code = 1 / jnp.linalg.norm(atoms.T @ atoms), jnp.zeros((len(images), atoms.shape[1]))

    def step(state: Any, k: Any) -> tuple[Any, None]:
        moved = state[1] + length * (images - state[1] @ atoms.T) @ atoms
        new = moved - jnp.clip(moved, -length * params["penalty"], length * params["penalty"])
        return (new, new + k / (k + 3) * (new - state[0])), None

    return jax.lax.scan(step, (code, code), jnp.arange(30.0))[0][0]


def with_hot_pixels(key: Any, images: Any) -> Any:
    return jnp.where(jax.random.bernoulli(key, 0.15, images.shape), 3.0, images)


def cross_entropy(coder: Callable[..., Any], model: Classifier, key: Any, data: Any) -> Any:
    keys = jax.random.split(key)
    rows = jax.random.choice(keys[0], len(data[0]), (64,))
    logits = model(with_hot_pixels(keys[1], data[0][rows]), coder)
    return optax.softmax_cross_entropy_with_integer_labels(logits, data[1][rows]).mean()


# The loss to train on, and the coder to test with.
LAYERS = {
    "the untrained solver": (partial(cross_entropy, fixed_code), hard_code),
    "an unrolled FISTA": (partial(cross_entropy, fista_code), fista_code),
    "through inok_omp": (partial(cross_entropy, hard_code), hard_code),
    "through soft_omp": (partial(cross_entropy, soft_code), hard_code),
}


def layer(steps: int, seed: int) -> dict[str, float]:
    """The share of wrong labels among 797 digits with 15% hot pixels."""
    digits, keys = load_digits(), jax.random.split(jax.random.key(seed), 3)
    rows = np.random.default_rng(seed).permutation(len(digits.target))
    images, labels = np.float32(digits.data[rows] / 16), np.int32(digits.target[rows])
    logs = jax.tree.map(jnp.log, START | {"penalty": 0.1})
    start = Classifier(jnp.array(images[:40].T), logs, eqx.nn.Linear(40, 10, key=keys[0]))
    train, test, found = (images[:1000], labels[:1000]), with_hot_pixels(keys[2], images[1000:]), {}
    for way, (loss, coder) in LAYERS.items():
        model = descend(loss, start, train, keys[1], steps, 0.03)
        found[way] = float(np.mean(np.argmax(model(test, coder), axis=1) != labels[1000:]))
    return found


def learned_weight(z: Any, params: Any) -> Any:
    """Correntropy's weight, corrected by a network that sees each error and those round it."""
    sizes = jnp.log1p(z**2).reshape(FACE_SHAPE)
    means = [convolve2d(sizes, jnp.ones((n, n)) / n**2, "same") for n in (3, 7)]
    features = jnp.stack([sizes, *means], axis=-1).reshape(-1, 3)
    hidden = jnp.tanh(features @ params["network"]["first"])
    return jnp.exp(hidden @ params["network"]["second"] - z**2 / 2)


def soft_misfit(network: Any, key: Any, data: Any) -> Any:
    """The distance of the fits from the faces without their occluder."""
    atoms, faces, clean = data
    rows = jax.random.choice(key, len(faces), (16,))
    code = itl.soft_omp(atoms, faces[rows], FACE_SPARSITY, weight=learned_weight, network=network)
    errors = jnp.linalg.norm(code @ atoms.T - clean[rows], axis=1)
    return jnp.mean(errors / jnp.linalg.norm(clean[rows], axis=1))


def loss(steps: int, side: int, count: int, seed: int, **_: str) -> list[dict[str, Any]]:
    """Wrong labels among `count` faces, under the occluder of the training faces and another."""
    jobs = {
        name: inputs.face_job("halves", seed, fraction=0.2, shape=FACE_SHAPE, picture=picture)
        for name, picture in (("the same", None), ("another", inputs.photograph("coffee")))
    }
    rows = np.random.default_rng(seed).permutation(len(jobs["another"].signals))
    train = jobs["the same"].select(rows[count:])

    def wrong(job: inputs.Job, solver: Any, params: dict[str, Any]) -> float:
        solution = solver(job.dictionary, job.signals, FACE_SPARSITY, **params)
        found = itl.classify(job.dictionary, job.labels, job.signals, solution)
        return float(np.mean(found != job.true_labels))

    keys = jax.random.split(jax.random.key(seed))
    network = {"first": jax.random.normal(keys[0], (3, 8)), "second": jnp.zeros(8)}
    data = (train.dictionary, train.signals, train.clean)
    network = descend(soft_misfit, network, data, keys[1], steps, 0.05)
    best = best_on_grid(partial(wrong, train.select(np.s_[: count // 2]), itl.inok_omp), side)
    ways = {
        "the paper's values": (itl.inok_omp, START),
        "a grid": (itl.inok_omp, best),
        "through soft_omp": (itl.custom_omp, {"weight": learned_weight, "network": network}),
    }
    return [
        {"case": f"{name} occluder"}
        | {way: wrong(job.select(rows[:count]), *ways[way]) for way in ways}
        for name, job in jobs.items()
    ]


def summary(run: Run) -> Any:
    """The mean over the seeds, and its standard error."""
    rows = run.read("end_to_end")
    return rows.groupby(["study", "case", "way"], sort=False).error.agg(["mean", "sem"])


def by_case_and_way(column: Any) -> Any:
    rows = column.reset_index(name="value")
    return rows.pivot_table("value", "case", "way", aggfunc="first", sort=False)


def draw(run: Run) -> None:
    studies = summary(run).groupby("study", sort=False)
    figure, axes = panels(1, 3, (4.2, 3.4), used=len(studies))
    for ax, (study, rows) in zip(axes, studies, strict=True):
        means, errors = (by_case_and_way(rows[x]) for x in ("mean", "sem"))
        means.plot.bar(ax=ax, yerr=errors, rot=0, capsize=3, title=TITLES[study], xlabel="")
        ax.set_ylim(0, 1.6 * means.max(axis=None))
        ax.legend(fontsize=8, ncols=2)
    run.save(figure, "end_to_end")


def tables(run: Run) -> dict[str, str]:
    texts = summary(run).apply(lambda row: f"{row['mean']:.3f} ± {row['sem']:.3f}", axis=1)
    return {f"end_to_end_{x}": markdown(by_case_and_way(texts[x])) for x in texts.index.unique(0)}


def measure(study: str, case: str, **cell: Any) -> list[dict[str, Any]]:
    if study == "loss":
        results = loss(**cell)
    else:
        results = [{"case": case} | (order(case, **cell) if study == "order" else layer(**cell))]
    return [
        {"case": row["case"], "way": way, "error": error}
        for row in results
        for way, error in row.items()
        if way != "case"
    ]


def main(run: Run) -> None:
    seeds = run.pick([0], [0, 1], [0, 1, 2])
    noises, steps = run.pick(["gaussian"], *2 * [["gaussian", "t", "chi2"]]), run.pick(30, 50, 100)
    cells = grid(study="order", case=noises, steps=steps, side=run.pick(1, 4, 6), seed=seeds)
    if run.size != "tiny":
        cells += grid(study="layer", case="hot pixels", steps=4 * steps, seed=seeds)
    if run.size != "tiny" and inputs.have_faces():
        sizes = {"steps": steps, "side": run.pick(1, 3, 5), "count": 400}
        cells += grid(study="loss", case="", occluder=inputs.occluder()[1], seed=seeds, **sizes)
    run.collect("end_to_end", measure, cells)
    draw(run)
    print(*tables(run).values(), sep="\n\n")


if __name__ == "__main__":
    main(from_command_line(__doc__))

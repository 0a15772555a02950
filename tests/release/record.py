"""Writes what a release offers and stores into the folder given as the argument.

It must run on that release's code. README.md in this folder has the commands.
"""

import copy
import dataclasses
import enum
import importlib
import inspect
import json
import pickle
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import itl_jax as itl
import itl_jax.sklearn as estimators

MODULES = ("itl_jax", "itl_jax.datasets", "itl_jax.operators", "itl_jax.plot", "itl_jax.sklearn")


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, getattr(p.default, "__name__", None) or repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    if isinstance(value, enum.EnumType):
        return {"members": {member.name: member.value for member in value}}
    if not callable(value):
        return {"items": list(value)} if isinstance(value, tuple) else {}
    members = vars(value) if inspect.isclass(value) else {}
    own = {name: member for name, member in members.items() if not name.startswith("_")}
    methods = {
        name: parameters(member)
        for name, member in own.items()
        if inspect.isfunction(member) and not name.endswith("_request")
    }
    return {
        "parameters": parameters(value),
        "methods": methods,
        "attributes": sorted(name for name in own if not name.endswith("_request")),
    }


def interface():
    return {
        f"{module.__name__}:{name}": describe(getattr(module, name))
        for module in map(importlib.import_module, MODULES)
        for name in module.__all__
    }


def fields(name, stored):
    """The arrays in a dataclass, by names such as `history.params.p`."""
    flat = {}
    for field in dataclasses.fields(stored):
        value = getattr(stored, field.name)
        parts = value if isinstance(value, dict) else {"": value}
        flat |= {f"{name}.{field.name}.{k}".rstrip("."): v for k, v in parts.items()}
    return {key: np.asarray(value) for key, value in flat.items() if value is not None}


def record(folder):
    problem = itl.datasets.sparse_problem(jax.random.key(0), 24, shape=(16, 20), sparsity=2)
    dictionary, signals = np.asarray(problem.dictionary), np.asarray(problem.signals)
    X = np.random.default_rng(0).normal(size=(40, 6))
    y = 1 + 2 * X[:, 1] - 3 * X[:, 4] + 50 * (np.arange(40) < 4)
    labels = np.array(["ash", "elm"])[np.arange(20) % 2]
    network = itl.train_lomp(jax.random.key(1), dictionary, signals, 2, steps=5)
    classifier = partial(estimators.SparseRepresentationClassifier, n_nonzero_coefs=2)
    results = {
        "problem": problem,
        "solution": itl.inok_omp(dictionary, signals[:3], 2, mask=np.arange(16) > 0),
        "encoded": itl.encode(itl.omp, dictionary, signals[:3], 2),
        "history": itl.tune(lambda params: (params["p"] - 3) ** 2, {"p": 1.0}, steps=4)[1],
        "restoration": itl.restore(np.sin(np.arange(300) / 5) + 9 * (np.arange(300) == 100)),
        "learning": itl.learn_dictionary(jax.random.key(2), signals, 4, 2, steps=3)[1],
    }
    models = {
        "regressor": estimators.RobustOMP(n_nonzero_coefs=2).fit(X, y),
        "classifier": classifier().fit(dictionary.T, labels),
        "partial_classifier": classifier(solver=partial(itl.inok_omp, p=1.5), rule="nok").fit(
            dictionary.T, labels
        ),
    }
    transformers = {
        "coder": estimators.RobustSparseCoder(dictionary.T, n_nonzero_coefs=2).fit(signals),
        "learner": estimators.RobustDictionaryLearning(
            4, n_nonzero_coefs=2, solver=itl.omp, max_iter=3, random_state=0
        ).fit(signals),
    }
    samples = signals[:8] + 20 * dictionary.T[:8]
    expected = {"X": X, "y": y, "labels": labels, "samples": samples}
    expected["lomp"] = itl.lomp(dictionary, signals, 2, network=network).coef
    for name, stored in results.items():
        expected |= fields(name, stored)
    for name, model in models.items():
        expected[name] = model.predict(X if name == "regressor" else samples)
    for name, model in transformers.items():
        expected[name] = model.transform(signals)

    operators = {
        "operator": itl.operators.hstack(
            [
                itl.operators.convolution([[1.0, 2.0, 3.0]], 16),
                itl.operators.cosines(16, redundancy=2),
                itl.operators.wavelets(16, "haar") @ dictionary,
            ]
        ),
        "fourier": itl.operators.fourier(16, keep=np.arange(16) < 9),
    }
    expected |= {name: operator.to_dense() for name, operator in operators.items()}
    further = copy.deepcopy(transformers["learner"]).partial_fit(samples)
    expected["learner.further"] = further.components_

    for name, stored in (results | models | transformers | operators).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))
    np.savez(folder / "network.npz", **network)
    np.savez_compressed(folder / "expected.npz", **expected)
    lines = [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))

"""A Sphinx extension that completes each entry of the reference from its function's signature."""

import collections.abc
import inspect
import operator
import re
import textwrap
import types
import typing
from typing import Any

import jax
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import itl_jax as itl
import itl_jax.plot
import itl_jax.sklearn

MODULES = (itl, itl.operators, itl.sklearn, itl.datasets, itl.plot)
# A docstring leaves out the arguments that one of these describes.
_SOURCES = (itl.omp, itl.inok_omp, itl.lasso, itl.custom_omp, itl.recovery_loss, itl.classify)
# Those describe options that the borrower may lack, so these take their place.
_COMMON = {
    "dictionary": "`(m, N)`, atoms in columns.",
    "signal": "`(m,)`, or a batch `(..., m)`.",
    "tol": "stop earlier once the residual's norm is at most this share of the signal's.",
}
# The methods and properties that a class shows, if it has them.
_MEMBERS = "fit partial_fit predict decision_function transform inverse_transform coef to_dense"
_TYPES = {"weights": "array", "groups": "array", "real": "bool"}
_RAISES = "A ``ValueError`` or ``TypeError`` that names the argument, if one is invalid."
_ARGUMENTS = re.compile(r"^Args:\n(.*?)(?=^\S|\Z)", re.M | re.S)
_ENTRY = re.compile(r"^\**(\w+): (.*?)(?=^\S|\Z)", re.M | re.S)
_PLAIN = {"ndarray": "array", "Array": "array", "NoneType": "None", "DType": "dtype"}


def short_type(annotation: Any) -> str:
    """A type in a few words. The descriptions give the shapes."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        return " or ".join(f'"{part}"' for part in parts)
    if origin in (typing.Union, types.UnionType):
        if jax.Array in parts and complex in parts:  # JAX's ArrayLike.
            others = [x for x in parts if x is type(None) or typing.get_origin(x)]
            return " or ".join(["number or array", *map(short_type, others)])
        kept = (part for part in parts if not part.__module__.startswith("numpy"))
        return " or ".join(dict.fromkeys(map(short_type, kept)))
    if origin is collections.abc.Callable:
        return "function"
    if hasattr(annotation, "dim_str"):
        kind = annotation.dtype.__name__
        words = {"Bool": "boolean array", "Int": "integer array", "Key": "key", "UInt32": "key"}
        return words.get(kind, "array")
    name = (origin or annotation).__name__
    return _PLAIN.get(name, name)


def _described(function: Any) -> dict[str, str]:
    section = _ARGUMENTS.search(inspect.getdoc(function) or "")
    entries = _ENTRY.findall(textwrap.dedent(section[1]) if section else "")
    return {name: text.rstrip().replace("\n", "\n    ") for name, text in entries}


def complete(app: Sphinx, kind: str, name: str, thing: Any, _: Any, lines: list[str]) -> None:
    """Lists every argument with its type, and says what is returned and raised."""
    if kind != "function":
        return
    signature, text = inspect.signature(thing), "\n".join(lines)
    own = _ARGUMENTS.search(text)
    sources = sorted(_SOURCES, key=lambda source: f"`{source.__name__}`" not in text)
    known = collections.ChainMap(_described(thing), _COMMON, *map(_described, sources))
    fields = []
    for one in signature.parameters.values():
        typed = one.annotation not in (one.empty, Any)
        label = short_type(one.annotation) if typed else _TYPES.get(one.name, "any")
        words = known[one.name]
        if "max_sparsity" not in signature.parameters:
            words = words.partition(" With `max_sparsity`")[0]
        fields.append(f"    {one.name} (``{label}``): {words}")
    sections = ["Args:", *fields, ""]
    if "Returns:" not in text and (result := signature.return_annotation) is not Any:
        public = _public_name(result)
        sections += ["Returns:", f"    :class:`~{public}`" if public else "    An array.", ""]
    start, end = own.span() if own else (text.index("Examples:"),) * 2
    text = text[:start] + "\n".join(sections) + "\n" + text[end:]
    if "Raises:" not in text:
        text = text.replace("Examples:", f":Raises: {_RAISES}\n\nExamples:")
    lines[:] = text.splitlines()


def _public_names() -> dict[str, Any]:
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}


def _public_name(thing: Any) -> str | None:
    return next((name for name, other in _public_names().items() if other is thing), None)


class AllNames(SphinxDirective):
    """A table of every public name, with the first line of its docstring."""

    def run(self) -> list[nodes.Node]:
        rows = ["| name | what it is |", "|---|---|"]
        for name, thing in _public_names().items():
            summary = inspect.cleandoc(thing.__doc__).splitlines()[0].replace("|", r"\|")
            rows.append(f"| {{py:obj}}`{name.removeprefix('itl_jax.')} <{name}>` | {summary} |")
        return self.parse_text_to_nodes("\n".join(rows))


class Entries(SphinxDirective):
    """The entries of these names, which are given without `itl_jax.`."""

    required_arguments, final_argument_whitespace = 1, True

    def run(self) -> list[nodes.Node]:
        lines = []
        for name in self.arguments[0].split():
            thing = operator.attrgetter(name)(itl)
            lines.append(
                f".. auto{'class' if inspect.isclass(thing) else 'function'}:: itl_jax.{name}"
            )
            if members := [member for member in _MEMBERS.split() if hasattr(thing, member)]:
                lines.append(f"   :members: {', '.join(members)}")
        return self.parse_text_to_nodes("\n".join(["```{eval-rst}", *lines, "```"]))


def setup(app: Sphinx) -> None:
    app.add_directive("all-names", AllNames)
    app.add_directive("entries", Entries)
    app.connect("autodoc-process-docstring", complete, priority=100)  # Before Napoleon.

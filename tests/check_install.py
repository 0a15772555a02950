"""Run by `make test-install` outside the checkout, where itl_jax is installed without extras."""

import importlib
import importlib.metadata
import importlib.resources
import re
import sys
from pathlib import Path

import itl_jax


def main(readme):
    assert readme.parent not in Path(itl_jax.__file__).parents
    assert importlib.resources.files("itl_jax").joinpath("py.typed").is_file()
    assert itl_jax.__version__ == importlib.metadata.version("itl_jax")
    exec(re.search(r"```python\n(.*?)```", readme.read_text("utf-8"), re.DOTALL)[1], {})

    Path("faces/a").mkdir(parents=True, exist_ok=True)
    Path("faces/a/1.png").touch()
    for extra, use in {
        "plot": lambda: importlib.import_module("itl_jax.plot"),
        "sklearn": lambda: importlib.import_module("itl_jax.sklearn"),
        "files": lambda: itl_jax.datasets.load_image_folder("faces"),
    }.items():
        try:
            use()
        except ImportError as error:
            assert f"itl_jax[{extra}]" in str(error)
        else:
            raise AssertionError(f"the extra {extra} should be missing")
    print("The install works, and each missing extra is named.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

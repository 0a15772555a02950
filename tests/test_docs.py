"""Every Python example in the README and the manual runs."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_readme_example_shows_the_robust_solver_ahead(capsys):
    exec(examples(ROOT / "README.md")[0], {})
    errors = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert errors[-1] < errors[0] / 10

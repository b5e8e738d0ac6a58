"""`make docs`: the README, these pages, the tutorials and notebooks as they run, and the docstrings."""

import inspect
import os
import re
import runpy
from pathlib import Path

from pygments.lexers import TextLexer

import jaxnet

project = "jaxnet"
release = jaxnet.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.py"]
html_theme = "furo"
html_title = project
default_role = "code"
highlight_language = "python"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False
autodoc_member_order = "bysource"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "cache"
nb_output_stderr = "remove"  # progress bars, and warnings with the paths of one machine
nb_execution_timeout = 900
nb_execution_raise_on_error = True

RESULTS = ("Film", "Run", "State")
MODULES = ("graphs", "lattice", "observables", "plot", "segment", "theory")
QUICK = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "flags.py"))["QUICK"]
OPTIMISED = ("notebooks/5_", "notebooks/10_", "notebooks/11_")  # these compute for longer than they compile


def _block(directive: str, text: str) -> str:
    return f"\n\n```{{{directive}}}\n{text}\n```\n"


def _reference() -> str:
    names = [name for name in jaxnet.__all__ if callable(getattr(jaxnet, name))]
    entries = [
        f".. autoclass:: jaxnet.{name}\n   :members:" + "\n   :inherited-members:" * (name in RESULTS)
        if inspect.isclass(getattr(jaxnet, name))
        else f".. autofunction:: jaxnet.{name}"
        for name in names
    ]
    entries.append(".. autoclass:: jaxnet._laboratory.result.MotorFit\n   :members:")
    text = "\n\n## jaxnet" + _block("eval-rst", "\n\n".join(entries))
    for name in MODULES:
        text += f"\n## jaxnet.{name}" + _block("eval-rst", f".. automodule:: jaxnet.{name}\n   :members:")
    return text


def _as_notebook(page: str) -> str:
    """Its blocks of Python are then run, in a folder of their own."""
    head = "---\nfile_format: mystnb\nkernelspec: {name: python3, language: python}\n---\n"
    hidden = _block("code-cell", ":tags: [remove-cell]\nimport os, tempfile\nos.chdir(tempfile.mkdtemp())")
    return head + hidden + page.replace("```python", "```{code-cell}")


def _completed(_: object, name: str, source: list[str]) -> None:
    """The pages stay Markdown. The README's links give the order of the contents."""
    if name == root_doc:
        pages = re.findall(
            r"\]\(((?:docs|notebooks)/[\w-]+)\.(?:md|py)\)", source[0].partition("## Documentation")[2]
        )
        source[0] += _block("toctree", "\n".join([":hidden:", "", *dict.fromkeys(pages)]))
    elif name.startswith("docs/tutorial"):
        source[0] = _as_notebook(source[0])
    elif name == "docs/api":
        source[0] += _reference()


def _signature(_: object, kind: str, __: str, one: object, *rest: object) -> tuple[str, None] | None:
    """Users do not build results, so those show no arguments."""
    is_result = kind == "class" and "Attributes:" in (one.__doc__ or "")
    return ("", None) if is_result else None


def _set_flags(_: object, name: str, __: list[str]) -> None:
    """For the kernel of the notebook that is read next."""
    os.environ["XLA_FLAGS"] = QUICK * (not name.startswith(OPTIMISED))


def setup(app: object) -> None:
    app.add_lexer("output", TextLexer)
    app.connect("source-read", _completed)
    app.connect("source-read", _set_flags)
    app.connect("autodoc-process-signature", _signature)

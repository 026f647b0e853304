"""Sphinx's settings. Neither building the site nor reading it needs a network."""

import inspect
from operator import attrgetter
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import largeframes

project, version = "largeframes", largeframes.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinxarg.ext",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

smartquotes = False  # they would bend the quotes of "auto", and join the dashes of a flag
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_default_options = {"member-order": "bysource"}
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

html_theme, html_title = "furo", project
html_static_path, html_css_files = ["_static"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def _directive(name, public):
    if not inspect.isclass(public):
        return f"autofunction:: largeframes.{name}"
    # The methods of a loss or a prior are for the solvers.
    is_term = public.__module__.startswith("largeframes.problem.objective")
    return f"autoclass:: largeframes.{name}" + ("" if is_term else "\n   :members:")


def _write_reference():
    """Write a page for each public name, and a list of them all."""
    folder = Path(__file__).with_name("api")
    folder.mkdir(exist_ok=True)
    names = [name for name in largeframes.__all__ if name != "experiments"]
    experiments = [f"experiments.{name}" for name in largeframes.experiments.__all__]
    for name in names + experiments:
        entry = _directive(name, attrgetter(name)(largeframes))
        (folder / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n.. {entry}\n")
    ordered = sorted(names, key=lambda name: (name[0].isupper(), name)) + experiments
    listed = "".join(f"   {name}\n" for name in ordered)
    (folder / "index.rst").write_text(
        "Functions and classes\n=====================\n\n.. currentmodule:: largeframes\n\n"
        f".. autosummary::\n   :nosignatures:\n\n{listed}\n.. toctree::\n   :hidden:\n\n{listed}"
    )
    (folder / "flags.rst").write_text(
        "Flags of the command\n====================\n\n.. argparse::\n"
        "   :module: largeframes.cli.main\n   :func: _parser\n   :prog: largeframes\n"
        "   :nodefault:\n"
    )


def _visit_math(translator, node):
    """Browsers draw MathML by themselves, where MathJax would be fetched from elsewhere."""
    if isinstance(node, nodes.math_block):
        translator.body.append(
            f'<div class="formula">{convert(node.astext(), display="block")}</div>'
        )
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    _write_reference()
    app.add_html_math_renderer("mathml", (_visit_math, None), (_visit_math, None))

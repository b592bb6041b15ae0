"""Sphinx builds the README and docs/ as a site: `make docs`.

The pages stay plain Markdown that reads well in the repository. What only the site has, the menu and the
reference, is added here as they are read, from the files and the public names that exist.
"""

import inspect
import re
from importlib.metadata import version as installed_version
from pathlib import Path

import click

from unbraid import pipeline, stages, workflows
from unbraid.workflows.cli import main

ROOT = Path(__file__).resolve().parent.parent

project = html_title = "unbraid"
release = installed_version("unbraid")
extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*/*.md", "examples/README.md"]
exclude_patterns = [".*", "build", "out"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
highlight_language = "text"
myst_heading_anchors = 4
suppress_warnings = ["misc.highlighting_failure"]
smartquotes = False
default_role = "code"
add_module_names = False
maximum_signature_line_length = 80
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

# A page that is not named here is listed under the first heading.
MENU = {
    "Use": "usage inputs tutorial meetings names preparation counting quality speech-recognition "
    "inspection corpus clusters evaluation comparison",
    "Methods": "methods/*",
    "Build on it": "architecture own-stage store",
    "Reference": "glossary api commands ../examples/README",
    "Figures": "figures figures/*",
}
_PARAMETERS = re.compile(r"^([a-z_0-9]+(?:, [a-z_0-9]+)*): ", re.MULTILINE)


def menu() -> str:
    docs = ROOT / "docs"
    sections = {
        title: [page.resolve() for name in names.split() for page in sorted(docs.glob(f"{name}.md"))]
        for title, names in MENU.items()
    }
    listed = {page for pages in sections.values() for page in pages}
    sections["Use"] += sorted({*docs.glob("*.md"), *docs.glob("*/*.md")} - listed)
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n"
        + "".join(f"{page.relative_to(ROOT).with_suffix('')}\n" for page in pages)
        + "```\n"
        for title, pages in sections.items()
    )


def api() -> str:
    text = ""
    for module in (workflows, pipeline, stages):
        entries = [f".. currentmodule:: {module.__name__}"]
        for name in sorted(module.__all__, key=lambda name: (not name.islower(), name.lower())):
            value = getattr(module, name)
            if inspect.isclass(value):
                # A built-in stage's methods are those of `Stage`, which has its own entry.
                has_own = module is not stages and (
                    module is pipeline or not issubclass(value, pipeline.Stage)
                )
                entries.append(f".. autoclass:: {name}" + "\n   :members:\n   :undoc-members:" * has_own)
            elif callable(value):
                entries.append(f".. autofunction:: {name}")
            elif not inspect.ismodule(value):
                entries.append(f".. autodata:: {name}")
            if not inspect.getdoc(value):
                raise ValueError(f"{module.__name__}.{name} is public, and has no docstring.")
        text += f"\n## {module.__name__}\n\n```{{eval-rst}}\n" + "\n\n".join(entries) + "\n```\n"
    return text + variables()


def variables() -> str:
    module = stages.variables
    text = f"\n## {module.__name__}\n\n{module.__doc__}\n"
    text += "| Name | Variable | Type | Units | Meaning |\n|---|---|---|---|---|\n"
    others = []
    for name, value in vars(module).items():
        if isinstance(value, pipeline.Variable):
            text += f"| `{name}` | `{value}` | {value.dtype} | {value.units} | {value.description} |\n"
        elif inspect.isfunction(value) and value.__module__ == module.__name__ and name[0] != "_":
            others.append(f".. autofunction:: {name}")
        elif re.search(rf"^{name}\b.* = ", inspect.getsource(module), re.MULTILINE) and name[0] != "_":
            shown = re.sub(r"(?:[a-z_]+\.)+(?=[A-Z])", "", repr(value))
            others.append(f".. py:data:: {name}\n   :value: {shown}")
    return (
        text
        + f"\n```{{eval-rst}}\n.. currentmodule:: {module.__name__}\n\n"
        + "\n\n".join(others)
        + "\n```\n"
    )


def commands() -> str:
    top = click.Context(main, info_name="unbraid", terminal_width=88)
    return "".join(
        f"\n## {name}\n\n```text\n{command.get_help(click.Context(command, top, name))}\n```\n"
        for name, command in main.commands.items()
    )


def add_generated(app, page, source):
    if generate := {"README": menu, "docs/api": api, "docs/commands": commands}.get(page):
        source[0] += generate()


def as_restructured_text(app, kind, name, value, options, lines):
    """Lines of `name: meaning` become a list of parameters, and an indented paragraph stays as it is."""
    paragraphs = []
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith("    "):
            paragraphs.append(f"::\n\n{paragraph}")
            continue
        paragraph = re.sub(r"`[^`]*`|([*|])", lambda m: f"\\{m[1]}" if m[1] else m[0], paragraph)
        if _PARAMETERS.match(paragraph):  # Sphinx would take all but the last of several words for a type.
            paragraph = _PARAMETERS.sub(lambda m: f":param {m[1].replace(' ', '')}: ", paragraph)
        paragraphs.append(paragraph)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def write_index(app, error):
    """The README is the front page, and servers look for index.html."""
    if not error and (front := Path(app.outdir, "README.html")).exists():
        front.with_name("index.html").write_bytes(front.read_bytes())


def setup(app):
    app.connect("source-read", add_generated)
    app.connect("autodoc-process-docstring", as_restructured_text)
    app.connect("build-finished", write_index)

"""The site, which ``make docs`` builds.

The pages are plain Markdown. What only a site needs is added here as they are read: the tables of
contents, the gallery's source, and the reference.
"""

import inspect
import re
import sys
from pathlib import Path

from pygments.lexers import TextLexer

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import torchddc  # noqa: E402
from docs import names  # noqa: E402

CONTENTS = {
    "Tutorials": [
        "tutorials/rust",
        "tutorials/labour_supply",
        "tutorials/own_estimator",
        "tutorials/neural_utility",
        "tutorials/entry_game",
    ],
    "Models": ["gallery", "models", "dynamics", "people", "games"],
    "Estimation": ["data", "estimators", "checks", "inference", "failures", "monte_carlo"],
    "Reference": ["reference", "methods", "papers", "devices", "extending", "formats", "upgrading"],
    "The project": ["replications", "benchmarks", "architecture", "maintaining"],
}

project = "torchddc"
release = torchddc.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
copybutton_selector = "div:not(.highlight-output) > div.highlight > pre"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
html_theme = "furo"
html_title = f"torchddc {release}"
html_static_path = ["style"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser may not fetch the excerpts from local files


def toctree(pages, *options):
    return "\n```{toctree}\n" + "\n".join([*options, "", *pages]) + "\n```\n"


def write_reference(app):
    """Write the reference's pages into docs/api/, which git ignores."""
    folder = HERE / "api"
    folder.mkdir(exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    for page, text in names.reference_pages().items():
        (folder / f"{page}.rst").write_text(text, encoding="utf-8")


def link_names(text):
    """Make each public name in backticks a link into the reference."""
    known = {name.partition("(")[0] for prefix, name, _ in names.public() if prefix == "ddc"}

    def link(match):
        if inspect.ismodule(getattr(torchddc, match[1], None)):
            return f"[{match[0]}](api/ddc.{match[1]}.rst)"
        return f"{{py:obj}}`~torchddc.{match[1]}`" if match[1] in known else match[0]

    return re.sub(r"`(\w+)`", link, text)


def complete(app, page, source):
    """Add to a page what only the site shows."""
    if page == "index":
        readme = (HERE.parent / "README.md").read_text(encoding="utf-8")
        source[0] = readme.replace("](docs/", "](") + "".join(
            toctree(pages, ":hidden:", f":caption: {title}") for title, pages in CONTENTS.items()
        )
    elif page == "gallery":
        listing = "```{literalinclude} \\2\n:caption: \\1\n```"
        source[0] = re.sub(r"(?m)^\[(gallery/\w+\.py)\]\((.*)\)$", listing, source[0])
    elif page == "reference":
        pages = [f"api/{name}" for name in names.reference_pages()]
        source[0] = link_names(source[0]) + toctree(pages, ":maxdepth: 1")


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("builder-inited", write_reference)
    app.connect("source-read", complete)

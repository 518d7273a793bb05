"""Builds the manual as a site. The pages stay plain Markdown, and what only a site needs is added here."""

import importlib
import inspect
import re

import pydantic
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = html_title = "cphd"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"  # which browsers draw themselves, so the site needs no network
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False
napoleon_use_param = False  # the types are prose, which must not be searched for names to link

LINKED_PAGE = re.compile(r"^- \[.*?\]\(([\w-]+)\.md\)", re.MULTILINE)


def with_navigation(index):
    """Each section's list of pages becomes a group in the sidebar."""
    for section in index.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = "\n".join(LINKED_PAGE.findall(section))
        if pages:
            index += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"
    return index


def with_docstrings(reference):
    """Each module's table of names is followed by their docstrings."""
    opening, *sections = reference.split("\n## ")
    for section in sections:
        module = importlib.import_module(section.split("`")[1])
        directives = "".join(directive_for(module, name) for name in module.__all__)
        opening += f"\n## {section}\n"
        opening += f"```{{eval-rst}}\n.. currentmodule:: {module.__name__}\n\n{directives}```\n"
    return opening


def directive_for(module, name):
    member = getattr(module, name)
    if not inspect.isclass(member):
        return f".. autofunction:: {name}\n\n"
    # A model's keys are in its docstring already, and pydantic's own methods are not public.
    is_model_part = issubclass(member, pydantic.BaseModel)
    inherited = "   :inherited-members: BaseModel\n" * is_model_part
    return f".. autoclass:: {name}\n   :members:\n   :exclude-members: model_config\n{inherited}\n"


def add_to_page(app, name, source):
    if name == "index":
        source[0] = with_navigation(source[0])
    elif name == "reference":
        source[0] = with_docstrings(source[0])


def with_plain_references(app, kind, name, member, options, lines):
    """Each docstring numbers its references from 1, and as footnotes on one page those would clash."""
    for number, line in enumerate(lines):
        unlinked = re.sub(r"(\[\d+\])_", r"\1", line)
        lines[number] = re.sub(r"^\.\. (\[\d+\])", r":\1:", unlinked)


def with_no_type(app, kind, name, member, options, lines):
    """Napoleon reads a property's first line as 'type: text', so an empty comment goes first."""
    if kind in ("property", "attribute") and lines:
        lines[:0] = ["..", ""]


def write_inline_math(translator, node):
    translator.body.append(tex2mathml(node.astext()))
    raise nodes.SkipNode


def write_block_math(translator, node):
    translator.body.append(f'<div class="math-wrapper">{tex2mathml(node.astext(), as_block=True)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_to_page)
    app.connect("autodoc-process-docstring", with_plain_references)
    app.connect("autodoc-process-docstring", with_no_type, priority=400)  # before Napoleon
    app.add_html_math_renderer("mathml", (write_inline_math, None), (write_block_math, None))

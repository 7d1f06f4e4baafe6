"""Filling in HTML templates, with users' text escaped."""

from importlib import resources

import jinja2


def fill(template: str, **values: object) -> str:
    """Return a template, named by its path in the package, filled with the values.

    A whole page includes ``runtime/head.html``, which takes a `title`, forbids all outside content and leaves the
    style element open for the page's own rules.
    """
    loader = jinja2.FunctionLoader(lambda name: resources.files("mdlangevin").joinpath(name).read_text("utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template(template).render(**values)

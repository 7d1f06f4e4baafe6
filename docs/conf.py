"""Sphinx settings, and a directive that shows the help of every command."""

import argparse
import os
from typing import Any

from docutils import nodes
from docutils.parsers.rst import Directive

import mdlangevin
from mdlangevin.cli.arguments import build_parser

project = "mdlangevin"
author = "The mdlangevin developers"
copyright = "2026, the mdlangevin developers"
release = mdlangevin.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1250px", "body_max_width": "none", "code_font_size": "0.75em"}  # 120 columns fit


class CommandHelp(Directive):
    """``{command-help} fit`` becomes the text of ``mdlangevin fit --help``."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        os.environ["COLUMNS"] = "100"
        (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
        return [nodes.literal_block(text=commands.choices[self.arguments[0]].format_help(), language="text")]


def setup(app: Any) -> None:
    app.add_directive("command-help", CommandHelp)

"""Sphinx's settings. The demos become pages, each with the pictures that it makes."""

from pathlib import Path

import jupytext

project = "dolfinx-sse"
author = copyright = "The dolfinx-sse developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
default_role = "code"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
html_theme = "furo"
html_title = project

here = Path(__file__).parent
(here / "demos").mkdir(exist_ok=True)
for script in here.parent.glob("demos/*.py"):
    if script.read_text().startswith("# # "):
        cells = jupytext.read(script, fmt="py:light").cells
        parts = [
            f"```python\n{c.source}\n```" if c.cell_type == "code" else c.source for c in cells
        ]
        parts[1:1] = [f"![](../images/{p.name})" for p in here.glob(f"images/{script.stem}.png")]
        (here / "demos" / f"{script.stem}.md").write_text("\n\n".join(parts) + "\n")

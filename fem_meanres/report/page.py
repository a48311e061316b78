"""Fill a template to make a self-contained page."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from fem_meanres.results.ledger import Ledger


def write_page(folder: Path, template: str, **context: Any) -> None:
    """Write a folder's `report.html`. All text in the context is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fem_meanres.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    page = environment.get_template(f"{template}.jinja")
    text = page.render(title=folder.resolve().name, **context)
    Ledger(folder).write("report.html", text.encode(errors="replace"))


def save_figure(figure: Figure, path: Path) -> str:
    """Write a results folder's `gains.png` or `figures/NAME.png`. Return it as a page embeds it."""
    png = io.BytesIO()
    figure.savefig(png, format="png")
    folder = path.parent if path.name == "gains.png" else path.parent.parent
    Ledger(folder).write(str(path.relative_to(folder)), png.getvalue())
    return base64.b64encode(png.getvalue()).decode()


def _number(value: Any, digits: int = 5) -> str:
    if isinstance(value, list):
        return f"({', '.join(_number(part, digits) for part in value)})"
    if isinstance(value, float):
        return f"{value:.{digits}g}".replace("-", "−")
    return "–" if value is None else str(value)

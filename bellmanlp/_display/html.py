"""Self-contained HTML pages: templates that escape everything, and figures as inline images."""

import base64
import io
import os
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from PIL import Image

from tasks.errors import InputError

_GENERATOR_TAG = b'<meta name="generator" content="bellmanlp">'


def png(figure: Figure, dpi: int) -> bytes:
    """Return a figure as a PNG with a palette, which makes a line plot three times smaller."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=dpi, pil_kwargs={"compress_level": 0})
    Image.open(full).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(small, "png")
    return small.getvalue()


def data_uri(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def check_page(path: Path) -> None:
    """Raise an error unless the path is free, an empty file, or a page that bellmanlp wrote."""
    if path.exists() and (
        path.is_dir() or (path.stat().st_size and _GENERATOR_TAG not in path.read_bytes()[:999])
    ):
        raise InputError(f"--out: {path} exists, and is not a page of ours; choose another name")


def write_page(path: Path, template: str, **values: Any) -> None:
    """Render a template of `_templates` to `path`. The file appears whole, or not at all."""
    loader = jinja2.FileSystemLoader(Path(__file__).parents[1] / "_templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    page = environment.get_template(template)
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_text(page.render(**values), encoding="utf-8", errors="replace")
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"--out: cannot write {path} ({error.strerror}); choose another") from None

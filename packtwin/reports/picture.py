"""A picture of lines, areas and text, written as PNG, SVG or PDF. Places are in pixels from the top left corner."""

import functools
import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

from PIL import Image, ImageColor, ImageDraw, ImageFont

from twin.arrays import Floats
from twin.text.escaping import printable

TEXT_SIZE = 13
_OVERSAMPLING = 3  # Pillow does not smooth lines, so a PNG is drawn larger and then reduced
_POINTS_PER_PIXEL = 0.75
_SYSTEM_FONTS = ("DejaVuSans.ttf", "Arial Unicode.ttf", "arial.ttf")


class Shape(NamedTuple):
    """A line through rows of x and y, or with no `width` the area inside them."""

    points: Floats
    colour: str
    width: float | None = None


class Caption(NamedTuple):
    """A line of text on the baseline `y`. The share `align` of its width lies left of `x`: 0, 0.5 or 1."""

    text: str
    x: float
    y: float
    align: float = 0.0
    bold: bool = False


@dataclass
class Picture:
    """Later shapes cover earlier ones, and captions cover all."""

    width: int
    height: int
    shapes: list[Shape] = field(default_factory=list)
    captions: list[Caption] = field(default_factory=list)

    def encode(self, file_format: str) -> bytes:
        """The content of a file in one of FORMATS."""
        return FORMATS[file_format](self)


def text_width(text: str) -> float:
    """In pixels, in Pillow's own font, whose letters are about as wide as those of Helvetica in SVG and PDF."""
    return _own_font().getlength(text) / _OVERSAMPLING


@functools.cache
def _own_font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(TEXT_SIZE * _OVERSAMPLING)


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()


def _lettering(text: str) -> tuple[str, ImageFont.FreeTypeFont | ImageFont.ImageFont]:
    """Pillow's own font has little beyond ASCII. Other letters need a font of the system's, or are spelt out."""
    for name in () if text.isascii() else _SYSTEM_FONTS:
        with suppress(OSError):
            return text, ImageFont.truetype(name, TEXT_SIZE * _OVERSAMPLING)
    return _ascii(text), _own_font()


def _png(picture: Picture) -> bytes:
    image = Image.new("RGB", (_OVERSAMPLING * picture.width, _OVERSAMPLING * picture.height), "white")
    draw = ImageDraw.Draw(image)
    for points, colour, width in picture.shapes:
        places = (_OVERSAMPLING * points).ravel().tolist()
        if width is None:
            draw.polygon(places, colour)
        else:
            draw.line(places, colour, round(_OVERSAMPLING * width))
    for caption in picture.captions:
        text, font = _lettering(printable(caption.text))
        place = _OVERSAMPLING * caption.x - caption.align * font.getlength(text), _OVERSAMPLING * caption.y
        draw.text(place, text, "black", font, anchor="ls", stroke_width=int(caption.bold))
    file = io.BytesIO()
    image.reduce(_OVERSAMPLING).save(file, "png")
    return file.getvalue()


def _svg(picture: Picture) -> bytes:
    size = f'width="{picture.width}" height="{picture.height}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {picture.width} {picture.height}" '
        f'font-family="Helvetica, Arial, sans-serif" font-size="{TEXT_SIZE}" stroke-linejoin="round">',
        f'<rect {size} fill="white"/>',
    ]
    for points, colour, width in picture.shapes:
        paint = f'fill="{colour}"' if width is None else f'fill="none" stroke="{colour}" stroke-width="{width}"'
        lines.append(f'<polyline {paint} points="{" ".join(f"{x:.2f},{y:.2f}" for x, y in points)}"/>')
    for text, x, y, align, bold in picture.captions:
        anchor, weight = ("start", "middle", "end")[round(2 * align)], "bold" if bold else "normal"
        style = f'text-anchor="{anchor}" font-weight="{weight}"'
        lines.append(f'<text x="{x:.2f}" y="{y:.2f}" {style}>{escape(printable(text))}</text>')
    return "\n".join([*lines, "</svg>\n"]).encode()


def _pdf_operators(picture: Picture) -> Iterator[str]:
    scale = _POINTS_PER_PIXEL
    yield f"{scale} 0 0 {-scale} 0 {scale * picture.height} cm 1 j"  # a page's own y runs upwards
    for points, colour, width in picture.shapes:
        rgb = " ".join(f"{part / 255:.3f}" for part in ImageColor.getrgb(colour))
        path = " ".join(f"{x:.2f} {y:.2f} {'l' if row else 'm'}" for row, (x, y) in enumerate(points))
        yield f"{rgb} rg {path} f" if width is None else f"{rgb} RG {width} w {path} S"
    for caption in picture.captions:
        text = _ascii(printable(caption.text))
        font, left = "Bold" if caption.bold else "Plain", caption.x - caption.align * text_width(text)
        yield f"0 g BT /{font} {TEXT_SIZE} Tf 1 0 0 -1 {left:.2f} {caption.y:.2f} Tm <{text.encode().hex()}> Tj ET"


def _pdf(picture: Picture) -> bytes:
    """One page, in two of the fonts that every reader has."""
    content = "\n".join(_pdf_operators(picture))
    box = f"0 0 {_POINTS_PER_PIXEL * picture.width} {_POINTS_PER_PIXEL * picture.height}"
    fonts = "/Font << /Plain 5 0 R /Bold 6 0 R >>"
    objects = [
        "<< /Type /Catalog /Pages 2 0 R >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox [{box}] /Contents 4 0 R /Resources << {fonts} >> >>",
        f"<< /Length {len(content)} >>\nstream\n{content}\nendstream",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica-Bold /Encoding /WinAnsiEncoding >>",
    ]
    body, offsets = "%PDF-1.4\n", f"xref\n0 {len(objects) + 1}\n0000000000 65535 f \n"
    for number, text in enumerate(objects, 1):
        offsets += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{text}\nendobj\n"
    trailer = f"trailer\n<< /Size {len(objects) + 1} /Root 1 0 R >>\nstartxref\n{len(body)}\n%%EOF\n"
    return (body + offsets + trailer).encode("ascii")


FORMATS: dict[str, Callable[[Picture], bytes]] = {"png": _png, "svg": _svg, "pdf": _pdf}

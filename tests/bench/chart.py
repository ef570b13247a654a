"""Draws the CPU per request as bars, each case to a scale of its own."""

from html import escape

from cases import CPU, Row

WIDTH, LABELS, LINE = 640, 110, 17


def chart(rows: list[Row]) -> str:
    parts, y = [], 0
    for title, figures in rows:
        if title.endswith(CPU):
            y += 30
            parts.append(f'<text x="10" y="{y - 6}" font-weight="bold">{escape(title)}</text>')
            for name, figure in figures.items():
                width = (WIDTH - LABELS - 60) * figure / max(figures.values())
                colour = "#1565c0" if name == "pannier" else "#9aa5b1"
                parts.append(f'<text x="10" y="{y + 11}">{name}</text>')
                parts.append(f'<rect x="{LABELS}" y="{y}" width="{width:.0f}" height="{LINE - 4}" fill="{colour}"/>')
                parts.append(f'<text x="{LABELS + width + 5:.0f}" y="{y + 11}">{figure:,.1f}</text>')
                y += LINE
    size = f'width="{WIDTH}" height="{y + 10}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, f'<rect {size} fill="#fff"/>', *parts, "</svg>\n"])

"""Draws the cases that were timed against native replication, as SVG."""

from statistics import median

from bench_round import Round

WIDTH, LABEL_WIDTH, BARS_WIDTH, ROW_HEIGHT, BAR_HEIGHT, TOP = 720, 130, 500, 44, 16, 34
COLOURS = {"native REPLICAOF": "#9aa5b1", "keyferry": "#1f6feb"}


def draw(results: dict[str, list[Round]]) -> str:
    seconds = {
        name: (median(r.native or 0 for r in rounds), median(r.keyferry for r in rounds))
        for name, rounds in results.items()
        if rounds[0].native
    }
    longest = max((max(pair) for pair in seconds.values()), default=1)
    height = TOP + ROW_HEIGHT * len(seconds)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
    ]

    def bar(x: float, y: float, width: float, colour: str, text: str) -> None:
        size = f'width="{width:.1f}" height="{BAR_HEIGHT}"'
        parts.append(f'<rect x="{x}" y="{y}" {size} fill="{colour}"/>')
        parts.append(f'<text x="{x + width + 6:.1f}" y="{y + 13}">{text}</text>')

    for place, (who, colour) in enumerate(COLOURS.items()):
        bar(LABEL_WIDTH + 180 * place, 6, BAR_HEIGHT, colour, who)
    for row, (name, pair) in enumerate(seconds.items()):
        y = TOP + ROW_HEIGHT * row
        parts.append(f'<text x="8" y="{y + 21}">{name}</text>')
        for place, (value, colour) in enumerate(zip(pair, COLOURS.values())):
            width = BARS_WIDTH * value / longest
            bar(LABEL_WIDTH, y + place * (BAR_HEIGHT + 1), width, colour, f"{value:.2f} s")
    return "\n".join([*parts, "</svg>", ""])

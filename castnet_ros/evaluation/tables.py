"""Tables as Markdown, for studies and model cards."""

from __future__ import annotations

from collections.abc import Iterable, Sequence


def _cell(value: object, digits: int) -> str:
    if value is None or value != value:
        return "–"
    if isinstance(value, float):
        return f"{value:.{digits}f}"
    return f"{value:,}" if isinstance(value, int) else " ".join(str(value).replace("|", "\\|").split())


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]], digits: int = 2) -> str:
    """A table that ends in a line break. None and NaN are shown as a dash."""
    head, *body = (f"| {' | '.join(_cell(value, digits) for value in row)} |\n" for row in (header, *rows))
    return head + "|---" * len(header) + "|\n" + "".join(body)

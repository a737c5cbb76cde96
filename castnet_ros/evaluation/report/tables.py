"""The report's tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape


def cell(name: str, value: float | None) -> str:
    """A metric's value, in the form that suits its name."""
    if value is None:
        return "–"
    return (
        f"{value:,}"
        if name == "targets"
        else f"{value:.1%}"
        if "Rate" in name or "coverage" in name
        else f"{value:.2f}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table whose first column heads the rows. Every cell is escaped."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(
        f"<tr><th>{escape(first)}</th>{''.join(f'<td>{escape(c)}</td>' for c in rest)}</tr>" for first, *rest in rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'

"""Labelled lines of text."""

Rows = list[tuple[str, str]]


def aligned(rows: Rows) -> list[str]:
    """Return the rows as indented lines with their values in one column."""
    width = max(len(label) for label, _ in rows) if rows else 0
    return [f"  {label:<{width}}  {text}" for label, text in rows]


def section(title: str, rows: Rows) -> str:
    """Return rows under a title."""
    return "\n".join([title, *aligned(rows)])

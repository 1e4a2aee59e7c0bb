"""Markdown tables, as the docs hold them."""


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def header(*titles: str) -> str:
    return f"\n{row(*titles)}\n{'|---' * len(titles)}|"

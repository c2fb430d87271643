"""A report's sections: one question each, with what its analyses say of themselves."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hdcov_dask.analyses.results import Figure, Result, Study, Table, wrap


class Section(NamedTuple):
    """A question, the results that answer it, and why any other analysis was left out."""

    title: str
    study: Study
    results: Sequence[Result]
    reasons: Mapping[str, str]
    warnings: Sequence[str] = ()

    @property
    def findings(self) -> list[str]:
        return [text for result in self.results for text in result._findings(self.study)]

    @property
    def left_out(self) -> list[str]:
        """One paragraph for each reason."""
        names: dict[str, list[str]] = {}
        for name, reason in self.reasons.items():
            names.setdefault(reason, []).append(name)
        return [f"{', '.join(alike)}: {reason}" for reason, alike in names.items()]

    @property
    def advice(self) -> list[str]:
        return [text for result in self.results for text in result._advice(self.study)]

    @property
    def tables(self) -> list[Table]:
        return [own for result in self.results for own in result._tables(self.study) if own.rows]

    @property
    def figures(self) -> list[Figure]:
        return [own for result in self.results for own in result._figures(self.study)]

    def to_dict(self) -> dict[str, str | list[str]]:
        """Return the section's words."""
        words = {"findings": self.findings, "left_out": self.left_out, "advice": self.advice}
        return {"question": self.title, **words}

    def blocks(self) -> Iterator[str]:
        """Lay the section out for a terminal, which has no room for the details."""
        bullets = [
            *(wrap(text, "  - ") for text in self.findings),
            *(wrap(f"Warning: {text}", "  ! ") for text in self.warnings),
            *(wrap(f"Left out: {text}", "  - ") for text in self.left_out),
            *(wrap(text, "  > ") for text in self.advice),
        ]
        yield "\n".join([self.title, *bullets])
        for table in self.tables:
            if not table.is_detail:
                yield table.text("    ")

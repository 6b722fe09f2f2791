"""The outcome of `check_gradients`."""

from dataclasses import dataclass

from .._support.text import aligned


@dataclass(frozen=True)
class Comparison:
    """One method's gradient against the reference.

    Attributes:
        method: An engine, `"finite differences"` or `"supplied"`.
        absolute: The largest error in any entry.
        relative: The largest error as a share of its own array's largest entry, in natural units.
        parameter: The entry with that error, such as `"u[7, 0]"`.
        segment: That entry's segment, if its array has one row a segment.
        tolerance: The largest `relative` that passes.
    """

    method: str
    absolute: float
    relative: float
    parameter: str
    segment: int | None
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.relative <= self.tolerance


@dataclass(frozen=True, repr=False)
class Report:
    """Prints as a table, and is true if every comparison passed. `report["wilcox"]` is one row."""

    reference: str
    rows: tuple[Comparison, ...]
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return all(row.passed for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, method: str) -> Comparison:
        return {row.method: row for row in self.rows}[method]

    def __repr__(self) -> str:
        table = [
            ("method", "abs. error", "rel. error", "tolerance", "worst segment", "worst entry", "verdict")
        ]
        for row in self.rows:
            errors = f"{row.absolute:.1e}", f"{row.relative:.1e}", f"{row.tolerance:.0e}"
            segment = "-" if row.segment is None else str(row.segment)
            table.append((row.method, *errors, segment, row.parameter, "ok" if row.passed else "FAILED"))
        failed = ", ".join(row.method for row in self.rows if not row.passed)
        verdict = (
            f"FAILED: {failed} against {self.reference}." if failed else f"All agree with {self.reference}."
        )
        return "\n".join([aligned(table), *self.notes, verdict])

"""The outcome of `check_gradients`."""

from dataclasses import dataclass

from .._support.text import aligned


@dataclass(frozen=True)
class Comparison:
    """One method's gradient against the reference: a row of a `Report`.

    Attributes:
        method (str): An engine, `"finite differences"`, `"supplied"`, or `"forward mode"` for that of a
            reference which no other engine is compared with.
        absolute (float): The largest error in any entry.
        relative (float): The largest error as a share of its own array's largest entry, in natural units.
        parameter (str): The entry with that error, such as `"u[7, 0]"`.
        segment (int | None): That entry's segment, if its array has one row a segment.
        tolerance (float): The largest `relative` that passes.
        forward (float | None): For an engine, the relative error of forward mode along a random direction.
        passed (bool): Whether `relative` and `forward` are within the tolerance.

    Examples:
        >>> import ingrape as ig
        >>> ig.gradients.Comparison("supplied", 1e-7, 1e-6, "u[7, 0]", segment=7, tolerance=1e-9).passed
        False
    """

    method: str
    absolute: float
    relative: float
    parameter: str
    segment: int | None
    tolerance: float
    forward: float | None = None

    @property
    def passed(self) -> bool:
        return self.relative <= self.tolerance and (self.forward is None or self.forward <= self.tolerance)


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `check_gradients`. It prints as a table, and `report["wilcox"]` is one row.

    Attributes:
        reference (str): The method with which the others are compared.
        rows (tuple): One `Comparison` for each other method.
        notes (tuple): What was left out or thinned, to save time.
        passed (bool): Whether every row passed. The report itself is then true.

    Examples:
        >>> import ingrape as ig
        >>> problem = ig.Problem(ig.Qubit(1.0, 0.1, 0.01), [0, 1], ig.Distance(ig.from_bloch([0, 0, 0.5])))
        >>> report = ig.check_gradients(problem, ig.controls.paper_guess(duration=5.0, segments=10))
        >>> isinstance(report, ig.gradients.Report), report.reference, [row.method for row in report.rows]
        (True, 'expm', ['analytic', 'wilcox', 'finite differences'])
    """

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
            (
                "method",
                "abs. error",
                "rel. error",
                "forward mode",
                "tolerance",
                "worst segment",
                "worst entry",
                "verdict",
            )
        ]
        for row in self.rows:
            forward = "-" if row.forward is None else f"{row.forward:.1e}"
            errors = f"{row.absolute:.1e}", f"{row.relative:.1e}", forward, f"{row.tolerance:.0e}"
            segment = "-" if row.segment is None else str(row.segment)
            table.append((row.method, *errors, segment, row.parameter, "ok" if row.passed else "FAILED"))
        failed = ", ".join(row.method for row in self.rows if not row.passed)
        verdict = (
            f"FAILED: {failed} against {self.reference}." if failed else f"All agree with {self.reference}."
        )
        return "\n".join([aligned(table), *self.notes, verdict])

"""The text of `summary()`."""

from __future__ import annotations

from collections.abc import Sequence

from mtot._control.naming import describe
from mtot._gp.report import Report
from mtot._gp.term import GPTerm
from mtot._io.fitted import Fitted
from mtot._types import Shape


def summarize(owner: str, fitted: Fitted) -> str:
    schema, model = fitted.schema, fitted.model.linear
    statistics = fitted.statistics.get()
    # Fractions of explained variance would mislead for a single input, or if R² is near zero.
    has_fractions = len(schema.shapes) > 1 and (
        statistics.linear_r_squared is None or statistics.linear_r_squared > 0.01
    )
    table = [("", "shape", "ranks", "explained" * has_fractions)]
    for name, shape, ranks, fraction in zip(
        schema.titles, schema.shapes, model.input_ranks, statistics.shares, strict=True
    ):
        table.append((name, _sizes(shape), _sizes(ranks), f"{fraction + 0.0:.1%}" * has_fractions))
    table.append(("response", _sizes(schema.output_shape), _sizes(model.output_ranks), ""))
    lines = [f"{owner} fitted on {fitted.n_samples:,} samples", *_aligned(table)]
    if fitted.aligner is not None:
        lines += fitted.aligner.summary(schema)
    lines.append(f"parameters: {fitted.model.n_parameters:,}")
    if fitted.outliers is not None:
        lines.append(f"set aside as outliers: {fitted.outliers.count(1):,}")
    expected = (
        []
        if statistics.r_squared is None
        else [f"R² to expect on new samples: {statistics.r_squared:.3f}"]
    )
    if fitted.nonlinear is None:
        lines += expected
    if (record := fitted.search) is not None:
        weights = record.results["weight"]
        lines.append(
            f"CV error: {record.error:.4g} (best of {len(weights):,} candidates, "
            f"{record.search} search; {(weights > 0).sum()} in use)"
        )
    if not fitted.converged:
        lines.append(f"not converged after {len(statistics.loss_curve)} sweeps")
    if fitted.nonlinear is not None:
        lines += [
            *_nonlinear_lines(fitted.nonlinear, schema.titles),
            *_warp_lines(fitted),
            *expected,
        ]
    if fitted.updater is not None:
        lines += fitted.updater.summary()
    return "\n".join(lines)


def _nonlinear_lines(report: Report, inputs: list[str]) -> list[str]:
    names, errors, weights = report.members, report.errors, report.shares
    if len(names) == 1:
        return ["no nonlinear members: the linear part leaves nothing for them to learn"]
    members = [("member", "CV error", "gain", "weight")]
    for name, error, weight in zip(names, errors, weights, strict=True):
        members.append(
            (name, f"{error:.4g}", f"{1 - error / (errors[0] or 1):.1%}", f"{weight:.1%}")
        )
    uses = [(name, f"{use:.1%}") for name, use in zip(inputs, report.uses, strict=True)]
    return [
        "The above describes the linear part. With the nonlinear members:",
        *_aligned(members),
        *(_aligned([("they use", ""), *uses]) if report.uses.any() else []),
    ]


def _warp_lines(fitted: Fitted) -> list[str]:
    term, schema, warped = fitted.model.terms.get("nonlinear"), fitted.schema, []
    for j, warp in term.warps.items() if isinstance(term, GPTerm) else ():
        for column, power in zip(warp.columns, warp.powers, strict=True):
            place = schema.encodings[j].owners[column] if j in schema.encodings else column
            warped.append(f"  {describe(schema, j, place)}: {round(power, 1) + 0.0:g}")
    return (
        ["warped settings, by their power (1 is straight, 0 the log):", *warped] if warped else []
    )


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in table
    ]


def _sizes(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "scalar"

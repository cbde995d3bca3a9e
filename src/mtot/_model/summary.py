"""The text of `summary()`."""

from __future__ import annotations

from mtot._model.fitted import FittedModel
from mtot._types import Shape


def summarize(owner: str, fitted: FittedModel) -> str:
    schema, model = fitted.schema, fitted.tucker
    table = [("", "shape", "ranks", "explained")]
    for key, shape, ranks, share in zip(
        schema.keys, schema.shapes, model.input_ranks, fitted.shares, strict=True
    ):
        name = key if isinstance(key, str) else f"input {key}"
        table.append((name, _sizes(shape), _sizes(ranks), f"{share + 0.0:.1%}"))
    table.append(("response", _sizes(schema.output_shape), _sizes(model.output_ranks), ""))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [f"{owner} fitted on {fitted.n_samples:,} samples"]
    for name, *cells in table:
        aligned = [name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]
        lines.append("  ".join(aligned).rstrip())

    bases = [basis for group in (*model.input_bases, model.output_bases) for basis in group]
    parts = [model.mixing, model.loadings, model.output_mean, *bases]
    lines.append(f"parameters: {sum(part.size for part in parts if part is not None):,}")
    if fitted.search is not None:
        results = fitted.search["results"]
        lines.append(
            f"CV error: {results['mean_error'].min():.4g} (best of {len(results['rank']):,} "
            f"candidates, {fitted.search['search']} search; {(results['weight'] > 0).sum()} in use)"
        )
    if not fitted.converged:
        lines.append(f"not converged after {len(fitted.loss_curve)} sweeps")
    return "\n".join(lines)


def _sizes(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "scalar"

"""`Summary`: a report that prints as text and as HTML, and the tables that go into one."""

import contextlib
import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.errors import SSDSLError, listing
from ssdsl.methods.bayes.posterior import PosteriorSample, complaints
from ssdsl.methods.bayes.priors import Prior
from ssdsl.posteriors.resampling import BootstrapSample

_WIDTH = 88
_MOST_ROWS = 120  # of a table; a panel can have coefficients for thousands of units


@attrs.frozen(eq=False, repr=False)
class Summary:
    """A title, facts by label, tables by heading, and notes. Empty tables are left out."""

    _title: str
    _facts: Mapping[str, object] = attrs.field(factory=dict)
    _tables: Mapping[str, pd.DataFrame] = attrs.field(factory=dict)
    _notes: Sequence[str] = ()

    def __repr__(self) -> str:
        margin = max(map(len, self._facts), default=0) + 2
        facts = [_wrapped(label.ljust(margin), _fact(x)) for label, x in self._facts.items()]
        parts = ["\n".join([self._title, "=" * len(self._title), *facts])]
        parts += [_aligned(grid) for grid in self._grids()]
        parts.append("\n".join(_wrapped("- ", note) for note in self._notes))
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        facts = [_html_row([label, _fact(x)], "left") for label, x in self._facts.items()]
        tables = [f"<table>{''.join(facts)}</table>"]
        for header, *rows in self._grids():
            body = "".join(_html_row(row, "right") for row in rows)
            head = _html_row(header, "right", "th")
            tables.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        # The classes keep a notebook from reading the dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{html.escape(self._title)}</h4>'
            f"{''.join(tables)}<ul>{notes}</ul></div>"
        )

    def _grids(self) -> list[list[list[str]]]:
        return [_grid(heading, table) for heading, table in self._tables.items() if len(table)]


def _fact(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _cell(column: object, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if column == "p_value":
        return f"{value:.4f}"
    return f"{value:.2f}" if column == "z" and abs(value) < 1e6 else f"{value:.5g}"


def _grid(heading: str, table: pd.DataFrame) -> list[list[str]]:
    """A table as text, with the header first and each row's label first."""
    grid = [[heading, *map(str, table.columns)]]
    for label, *values in table.head(_MOST_ROWS).itertuples(name=None):
        name = ": ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        grid.append([name, *map(_cell, table.columns, values)])
    if len(table) > _MOST_ROWS:
        grid.append([f"and {len(table) - _MOST_ROWS} more", *[""] * table.shape[1]])
    return grid


def _aligned(grid: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
    header, *rows = (
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in grid
    )
    return "\n".join([header, "-" * len(header), *map(str.rstrip, rows)])


def _wrapped(lead: str, text: str) -> str:
    lines = textwrap.wrap(text, _WIDTH - len(lead), break_long_words=False, break_on_hyphens=False)
    return lead + ("\n" + " " * len(lead)).join(lines)


def _html_row(cells: list[str], align: str, tag: str = "td") -> str:
    label, *rest = map(html.escape, cells)
    others = "".join(f'<{tag} style="text-align:{align}">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="text-align:left">{label}</th>{others}</tr>'


def estimates_table(
    estimates: pd.Series, std_errors: pd.Series, tested: np.ndarray | bool = True
) -> pd.DataFrame:
    """Estimates with their errors, and for the `tested` ones the two-sided normal test of zero."""
    z = estimates / std_errors.where((std_errors > 0) & tested)
    p_value = [math.erfc(abs(x) / math.sqrt(2)) for x in z]
    return pd.DataFrame(
        {"estimate": estimates, "std_error": std_errors, "z": z, "p_value": p_value}
    )


def bound_notes(on_bound: Iterable[str], unidentified: Iterable[str]) -> list[str]:
    """The notes that say why these parameters have no standard error."""
    reasons = {
        "On a bound, so without a standard error": list(on_bound),
        "Not identified, as other values fit as well": list(unidentified),
    }
    return [f"{reason}: {listing(names, 40)}." for reason, names in reasons.items() if names]


class Sections:
    """The parts of a summary so far."""

    def __init__(self) -> None:
        self.facts: dict[str, object] = {}
        self.tables: dict[str, pd.DataFrame] = {}
        self.notes: list[str] = []

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A part that cannot be computed leaves a note instead."""
        try:
            yield
        except SSDSLError as error:
            self.notes.append(f"No {what}. {error}")


def describe_sample(sample: PosteriorSample, values: pd.DataFrame, sections: Sections) -> None:
    n_chains, n_draws = sample.diverging.shape
    sections.facts["Draws"] = f"{n_chains} × {n_draws} (chains × draws)"
    sections.facts["Divergences"] = int(sample.diverging.sum())
    sections.tables["Parameters"] = pd.DataFrame(
        {
            "mean": values.mean(),
            "std": values.std(),
            **{f"{q:.1%}": values.quantile(q) for q in (0.025, 0.975)},
            "rhat": [f"{x:.3f}" for x in sample.rhat],
            "ess": [f"{x:.0f}" for x in sample.ess],
        }
    )
    sections.notes += complaints(sample, list(values.columns))
    sections.notes.append("The log-likelihood, criteria and any tests are at the posterior means.")


def describe_bootstrap(sample: BootstrapSample, sections: Sections) -> None:
    sections.facts["Bootstrap"] = f"{len(sample.pooled):,} draws, which give the standard errors"
    if sample.failed:
        sections.notes.append(
            f"{sample.failed:,} more draws could not be fitted, and are left out."
        )


def describe_priors(priors: Mapping[str, Prior], sections: Sections) -> None:
    rows = [(str(x), "default" if x.is_default else "given") for x in priors.values()]
    sections.tables["Priors"] = pd.DataFrame(rows, list(priors), ["density", "source"])
    sections.notes.append("Priors are named as in scipy.stats, and cut to the parameters' bounds.")

"""The path diagram of an SEM. Causes stand to the left of their effects; lengths are in inches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssdsl.errors import ModelError
from ssdsl.results.plots.drawing import AS_TEXT, GREY, grid, name_of
from ssdsl.symbolic import sparse
from ssdsl.symbolic.sem import COVARIES, MEAN, MEASURES, SCALE, THRESHOLD, Form, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_VARIABLES = 150  # in all groups together
_MOST_ARROWS = 1000
_ROW, _GAP, _MARGIN = 0.62, 1.35, 0.15
_LETTER, _DIGIT = 0.085, 0.072  # the widths of a character in a name, and in a label
_NODE_HEIGHT, _LABEL_HEIGHT = 0.44, 0.17
_BENDS = (0, 0.1, -0.1, 0.2, -0.2, 0.3, -0.3, 0.45, -0.45, 0.6, -0.6)  # as shares of the length
_ALONG = np.linspace(0, 1, 81)
_COVARIANCE = "C1"
_SIGNS = {MEAN: "α", COVARIES: "σ²", SCALE: "δ"}


class DiagramBox(NamedTuple):
    centre: complex
    size: complex
    is_round: bool = False

    def holds(self, points: np.ndarray, beside: complex = 0j) -> np.ndarray:
        """Which points lie in it; or which boxes of the size `beside`, centred there, touch it."""
        apart, reach = points - self.centre, (self.size + beside) / 2
        x, y = np.abs(apart.real) / reach.real, np.abs(apart.imag) / reach.imag
        return (np.hypot(x, y) if self.is_round and not beside else np.maximum(x, y)) < 1


class Arrow(NamedTuple):
    source: int
    target: int
    label: str
    is_covariance: bool
    is_fixed: bool


def diagram(specification: Specification, values: np.ndarray) -> Figure:
    """A panel for each group. `values` are those of all their paths."""
    forms = specification.forms
    arrows = sum(x.operator != MEAN and x.target != x.source for f in forms for x in f.listed)
    if len(forms) * len(forms[0].variables) > _MOST_VARIABLES or arrows > _MOST_ARROWS:
        raise ModelError(
            f"A diagram can show {_MOST_VARIABLES} variables and {_MOST_ARROWS} arrows at most."
        )
    figure, axes = grid(len(forms), 1, "")
    figure.set_layout_engine("none")
    titles = specification.groups if forms[1:] else [""]
    panels = zip(axes[:, 0], forms, np.split(values, len(forms)), titles, strict=True)
    sizes = [_draw(*panel) for panel in panels]
    width, height = max(x.real for x in sizes), sum(x.imag for x in sizes)
    figure.set_size_inches(width, top := height)
    for ax, size in zip(axes[:, 0], sizes, strict=True):
        top -= size.imag
        ax.set_position([0, top / height, size.real / width, size.imag / height])
    return figure


def _number(value: float) -> str:
    if np.isnan(value):
        return "varies"
    return f"{value:.2f}" if 0.095 <= abs(value) < 100 else f"{value:.{2 + (abs(value) > 1)}g}"


def _contents(form: Form, values: np.ndarray) -> tuple[dict[int, list[str]], list[Arrow]]:
    """Each variable with its variance, intercept and thresholds, and the arrows between them."""
    notes, arrows = {i: list[str]() for i in form.factors}, []
    thresholds: dict[int, list[tuple[float, str]]] = {}
    for path, value in zip(form.listed, values, strict=True):
        label = f"{value:.3g}" if path.value.is_Number else _number(value)
        target_notes = notes.setdefault(path.target, [])
        if path.operator == THRESHOLD:
            thresholds.setdefault(path.target, []).append((value, label))
        elif path.value == (1 if path.operator == SCALE else 0):
            continue
        elif path.operator == MEAN or path.source == path.target:
            target_notes.append(f"{_SIGNS.get(path.operator, '↻')} {label}")
        else:
            notes.setdefault(path.source, [])
            is_covariance = path.operator == COVARIES
            arrows.append(
                Arrow(path.source, path.target, label, is_covariance, path.value.is_Number)
            )
    for i, cuts in thresholds.items():
        notes[i].append("τ " + " | ".join(label for _, label in sorted(cuts)))
    return notes, arrows


def _columns(form: Form, nodes: list[int], arrows: list[Arrow]) -> list[list[int]]:
    """Each variable comes after its causes, and indicators come last."""
    links = [(x.target, x.source) for x in arrows if not x.is_covariance]
    depth: dict[int, int] = {}
    for loop in sparse.strong_groups(nodes, links):
        first = max((depth[j] + 1 for i, j in links if i in loop and j not in loop), default=0)
        depth |= dict.fromkeys(loop, first)
    indicators = {x.target for x in form.listed if x.operator == MEASURES} - {j for _, j in links}
    depth |= dict.fromkeys(indicators, len(nodes))
    return [[i for i in nodes if depth[i] == k] for k in sorted(set(depth.values()))]


def _heights(form: Form, columns: list[list[int]], arrows: list[Arrow]) -> dict[int, float]:
    """From the right, each variable goes level with its indicators, or else with its effects."""
    heights: dict[int, float] = {}
    for column in reversed(columns):
        wanted = {}
        for k, i in enumerate(column):
            effects = [x.target for x in arrows if x.source == i and not x.is_covariance]
            indicators = [x.target for x in form.listed if x.source == i and x.operator == MEASURES]
            levels = [heights[j] for j in indicators or effects if j in heights]
            wanted[i] = float(np.mean(levels)) if levels else k * _ROW
            if not indicators and any(
                j not in columns[columns.index(column) + 1] for j in effects if j in heights
            ):
                wanted[i] += _ROW  # out of line with the variables that its arrows pass
        is_indicators = column is columns[-1] and len(columns) > 1 and len(column) > 2
        order, gap = sorted(column, key=wanted.__getitem__), _ROW * (1 if is_indicators else 1.8)
        steps = gap * np.arange(len(order))
        levels = np.maximum.accumulate([wanted[i] for i in order] - steps) + steps
        heights |= zip(order, levels - np.mean(levels - [wanted[i] for i in order]), strict=True)
    return heights


def _boxes(form: Form, notes: dict[int, list[str]], arrows: list[Arrow]) -> dict[int, DiagramBox]:
    columns = _columns(form, list(notes), arrows)
    heights, boxes, left = _heights(form, columns, arrows), {}, 0.0
    for column in columns:
        names = max(len(name_of(form.variables[i])) for i in column) * _LETTER
        width = max(names, *(len("  ".join(notes[i])) * 0.8 * _DIGIT for i in column), 0.4) + 0.15
        size = complex(width, _NODE_HEIGHT)
        widest = width * (1.25 if set(column) & set(form.factors) else 1)
        for i in column:
            is_round = i in form.factors
            boxes[i] = DiagramBox(
                complex(left + widest / 2, -heights[i]), size * (1.25 if is_round else 1), is_round
            )
        leaving = sum(x.source in column and not x.is_covariance for x in arrows)
        left += widest + _GAP + 0.1 * leaving
    return boxes


def _curves(arrow: Arrow, boxes: dict[int, DiagramBox], is_mutual: bool) -> Iterator[np.ndarray]:
    """Ways from the source to the target, the straightest first."""
    first, last = boxes[arrow.source], boxes[arrow.target]
    a, b, t = first.centre, last.centre, _ALONG
    places = [box.centre.real for box in boxes.values()]
    side = 1 if a.real == max(places) else -1 if a.real == min(places) else 0
    if arrow.is_covariance and a.real == b.real and side:
        a, b = a + side * first.size.real / 2, b + side * last.size.real / 2
        yield a + t * (b - a) + side * (0.2 + 0.3 * abs(b - a)) * 4 * t * (1 - t)
        return
    if b.real > a.real and not last.is_round and not arrow.is_covariance:
        b += -last.size.real / 2 + 1j * np.clip((a - b).imag / 20, -0.15, 0.15)
    for bend in _BENDS[is_mutual:]:
        curve = a + (b - a) * (t + 2j * bend * t * (1 - t))
        yield curve[~(first.holds(curve) | last.holds(curve))]


def _route(arrow: Arrow, boxes: dict[int, DiagramBox], arrows: list[Arrow]) -> np.ndarray:
    """An arrow's curve, which avoids variables, and bends to the side with fewer arrows."""
    others = [box for i, box in boxes.items() if i not in arrow[:2]]
    other_arrows = [x for x in arrows if x is not arrow]
    is_mutual = any(
        {*x[:2]} == {*arrow[:2]} and x.is_covariance <= arrow.is_covariance for x in other_arrows
    )
    starts, ends = (
        np.array([boxes[x[:2][k]].centre for x in other_arrows])[:, None] for k in (0, 1)
    )

    def cost(curve: np.ndarray) -> float:
        seen_along = (curve - starts) / (ends - starts)
        is_between = (seen_along.real[:, 1:] > 0) & (seen_along.real[:, 1:] < 1)
        crossings = (np.diff(seen_along.imag > 0) & is_between).sum()
        hits = sum(box.holds(curve, 0.1 + 0.1j).any() for box in others)
        return hits + min(crossings, 9) / 10 * (not is_mutual)

    straightest, *bent = _curves(arrow, boxes, is_mutual)
    return straightest if cost(straightest) < 1 else min([straightest, *bent], key=cost)


def _label_box(
    label: str, curve: np.ndarray, taken: list[DiagramBox], lines: np.ndarray
) -> DiagramBox:
    """The place on a curve that is clear of boxes, far from other lines, and near the middle."""
    size = complex(_DIGIT * len(label) + 0.06, _LABEL_HEIGHT)
    cost = np.abs(np.linspace(-0.6, 0.4, len(curve)))
    cost += 3 * np.array([DiagramBox(x, size).holds(lines).any() for x in curve])
    for box in taken:
        cost += 100 * box.holds(curve, size)
    if cost.min() < 100:
        return DiagramBox(curve[cost.argmin()], size)
    turns = np.arange(4000) ** 0.5  # a crowded curve has its label at the nearest free place
    around = curve[len(curve) // 2] + 0.05 * turns * np.exp(2.4j * turns**2)
    return DiagramBox(
        around[np.any([box.holds(around, size) for box in taken], axis=0).argmin()], size
    )


def _draw(ax: Axes, form: Form, values: np.ndarray, title: str) -> complex:
    """Draws one group, and gives the panel's size."""
    notes, arrows = _contents(form, values)
    boxes = _boxes(form, notes, arrows)
    curves, taken = [_route(arrow, boxes, arrows) for arrow in arrows], list(boxes.values())
    for i, box in boxes.items():
        _draw_variable(ax, box, name_of(form.variables[i]), "  ".join(sorted(notes[i])))
    for k in sorted(range(len(arrows)), key=lambda k: abs(curves[k][-1] - curves[k][0])):
        lines = np.concatenate([np.zeros(0), *curves[:k], *curves[k + 1 :]])
        taken.append(_label_box(arrows[k].label, curves[k], taken, lines))
        _draw_arrow(ax, arrows[k], curves[k], taken[-1].centre)
    points = np.concatenate([*curves, [x.centre + s * x.size / 2 for x in taken for s in (1, -1)]])
    low = complex(points.real.min(), points.imag.min()) - _MARGIN * (1 + 1j)
    high = complex(points.real.max(), points.imag.max()) + _MARGIN * (1 + 1j) + 0.3j * bool(title)
    if title:
        ax.text(low.real + _MARGIN, high.imag - 0.25, name_of(title), weight="bold", **AS_TEXT)
    ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag))
    ax.set_axis_off()
    return high - low


def _draw_variable(ax: Axes, box: DiagramBox, name: str, note: str) -> None:
    from matplotlib.patches import Ellipse, Rectangle

    x, y, width, height = box.centre.real, box.centre.imag, box.size.real, box.size.imag
    if box.is_round:
        ax.add_patch(Ellipse((x, y), width, height, fc="#dce9f5", ec=GREY, zorder=2))
    else:
        corner = x - width / 2, y - height / 2
        ax.add_patch(Rectangle(corner, width, height, fc="white", ec=GREY, zorder=2))
    centred = {"ha": "center", "va": "center", **AS_TEXT}
    ax.text(x, y + 0.08 * bool(note), name, size=10, **centred)
    if note:
        ax.text(x, y - 0.1, note, size=7, color=GREY, **centred)


def _draw_arrow(ax: Axes, arrow: Arrow, curve: np.ndarray, at: complex) -> None:
    from matplotlib.patches import FancyArrowPatch

    colour, points = _COVARIANCE if arrow.is_covariance else GREY, np.c_[curve.real, curve.imag]
    ax.plot(*points.T, "--" if arrow.is_fixed else "-", color=colour, linewidth=0.9, zorder=1)
    for tail, tip in (points[-2:], points[1::-1])[: 1 + arrow.is_covariance]:
        head = {"arrowstyle": "-|>", "mutation_scale": 10, "shrinkA": 0, "shrinkB": 0}
        ax.add_patch(FancyArrowPatch(tail, tip, color=colour, linewidth=0.5, **head))
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    ax.text(at.real, at.imag, arrow.label, size=8, ha="center", va="center", bbox=backing)

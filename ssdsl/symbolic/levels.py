"""`Level`: the symbol that makes a constant state a random effect of each level of a grouping."""

from typing import Self, cast

import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.memo import remembered
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.symbols import Input, symbol_of, symbols_in


class Level(Input):
    """The indicator of a row's own level of some columns. A state that loads through it stands for
    one draw for each level, of which a row reads its own. So its value is always 1."""

    __slots__ = ("columns",)
    columns: tuple[str, ...]

    def __new__(cls, *columns: str) -> Self:
        return cast(Self, symbol_of(cls, f"level[{':'.join(columns)}]", columns=columns))  # type: ignore[arg-type]

    def __getnewargs_ex__(self) -> tuple[tuple[object, ...], dict[str, object]]:
        return self.columns, {}

    @property
    def label(self) -> str:
        return ":".join(self.columns)


@remembered
def groupings_of(block: Block) -> dict[int, Level]:
    """The grouping of each state that has one. States with the same grouping come together."""
    pairs = {
        (state, symbol)
        for (_, state), loading in block.Z.items()
        for symbol in symbols_in(loading)
        if isinstance(symbol, Level)
    }
    return dict(sorted(pairs, key=lambda pair: (sorted(pair[1].columns), pair[0])))


def without_indicators(block: Block) -> Block:
    """The block in which the grouped states have their plain loadings."""
    return block.substituted(dict.fromkeys(groupings_of(block).values(), sp.S.One))


def require_no_levels(block: Block, what: str) -> None:
    for state, level in groupings_of(block).items():
        raise ModelError(
            f"{what} cannot take {block.term_of(state).name!r}, whose effects by {level.label!r} "
            "tie rows together across units and periods."
        )


def moving_states(block: Block) -> set[int]:
    """The states that do not simply keep their first value."""
    moving = {i for (i, j), x in block.T.items() if i != j or x != 1}
    moving |= {i for i, _ in (*block.Q, *block.c)}
    return moving | {i for i in range(block.n_states) if (i, i) not in block.T}


def drawn_once(block: Block) -> list[int]:
    """The random effects: constant states that have a grouping, or a variance at the start."""
    drawn = {i for i, _ in block.cov} | groupings_of(block).keys()
    return sorted(drawn - moving_states(block))

"""`Component`: what every term of a model has in common."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import attrgetter
from types import MemberDescriptorType
from typing import ClassVar, Self

import attrs
import numpy as np
import sympy as sp

from ssdsl.data import Observations, Source
from ssdsl.errors import ModelError, listing, require_flag
from ssdsl.models.composition import Part, Placement, Scope
from ssdsl.models.model import Model, Sum
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.initial import InitialLike, with_initial
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, expression
from ssdsl.symbolic.system import System, block_of

_CACHES = ("_structure", "_sources", "system", "_settled_key")
_CHECKED: set[Hashable] = set()  # the keys of components whose arguments have passed the checks
_MOST_CHECKED = 1024
_BLOCKS: dict[Hashable, Block] = {}  # by key, for the latest components
_MOST_BLOCKS = 64
_UNSET = object()
_COMPARABLE = (float, int, str, np.generic, sp.Basic)
_PLAIN = frozenset({type(None), str, int, Placement})


@functools.lru_cache(maxsize=_MOST_CHECKED)
def _slots(kind: type) -> tuple[str, ...]:
    """The attributes that an instance keeps outside its `__dict__`."""
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return tuple(name for name, member in members if isinstance(member, MemberDescriptorType))


@functools.lru_cache(maxsize=_MOST_CHECKED)
def _field_reader(kind: type[attrs.AttrsInstance]) -> Callable[[object], object]:
    """A function that gives the values of all the fields of an instance."""
    return attrgetter(*(field.name for field in attrs.fields(kind)))


def fingerprint(value: object, unknown: Callable[[], Hashable] = object) -> Hashable:
    """A key that is equal only for equal values of one type, so that True is not 1.

    `unknown` makes the key of a value that cannot be compared; by default it equals nothing.
    """
    kind: type = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, (list, tuple)):
        if _PLAIN.issuperset(map(type, value)):
            return tuple(value)
        return tuple([x if type(x) in _PLAIN else fingerprint(x, unknown) for x in value])
    if isinstance(value, _COMPARABLE):
        return kind, value
    if isinstance(value, Source):
        return kind, value.names, tuple(value.levels.items())
    if isinstance(value, Component):
        return value._key()
    if isinstance(value, Mapping):
        return dict, fingerprint([*value.keys(), *value.values()], unknown)
    if attrs.has(kind):
        return kind, fingerprint([getattr(value, x.name) for x in attrs.fields(kind)], unknown)
    return unknown()


@attrs.frozen(repr=False, eq=False, slots=False)
class Component(Model):
    """The base of every component. A subclass is `@attrs.frozen` and states its `block`.

    Parameters
    ----------
    name : str, optional
        What the names of its parameters and states begin with. Each class has a default.
    initial : {"diffuse", "stationary"} or Known, optional
        The first state. By default it is stationary where it can be, and diffuse elsewhere.
    """

    default_name: ClassVar[str] = "custom"
    _is_built_in: ClassVar[bool] = False
    name: str | None = attrs.field(default=None, kw_only=True)
    initial: InitialLike = attrs.field(default=None, kw_only=True)
    _placement: Placement = attrs.field(default=Placement(), init=False, repr=False)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._is_built_in = cls.__module__.startswith("ssdsl.components.")
        # attrs leaves alone the methods that a class has of its own.
        for method in ("__repr__", "__eq__", "__hash__"):
            if method not in vars(cls):
                setattr(cls, method, getattr(cls, method))

    def __attrs_post_init__(self) -> None:
        """Refuses bad arguments at once. Arguments that have passed before cost one look-up."""
        if not self._is_built_in:
            self._check()
        elif (key := self._key()) not in _CHECKED:
            self._check()
            self._validate_block()
            if len(_CHECKED) >= _MOST_CHECKED:
                _CHECKED.clear()
            _CHECKED.add(key)

    def block(self) -> System:
        """The component's own system, for one series."""
        raise ModelError(f"{type(self).__name__} must define `block`, which returns a System.")

    def param(self, field: str, lower: float | None = None, upper: float | None = None) -> sp.Expr:
        """The value of `field`, or else a free parameter of that name, kept within the bounds.

        Parameters
        ----------
        field : str
            An attribute of the component, and the last part of the parameter's name.
        lower, upper : float, optional
            The bounds.

        Returns
        -------
        sympy.Expr
        """
        return self._value(getattr(self, field, None), field, lower, upper)

    def on(self, *series: str, correlated: bool = False) -> Self:
        """A copy of the component for each series, with correlated disturbances if asked.

        Parameters
        ----------
        *series : str
            The names of the series.
        correlated : bool
            Gives the copies' disturbances a full covariance matrix.

        Returns
        -------
        Component
        """
        named = series and all(isinstance(name, str) and name for name in series)
        if not named or len({*series}) < len(series):
            raise ModelError(f"`on` takes distinct names of series, as on('a', 'b'), not {series}.")
        if placed := self._placement.series:
            raise ModelError(f"{self!r} is on {listing(placed)} already. Name all in one `on`.")
        correlated = require_flag("`correlated`", correlated)
        return self._with(_placement=Placement(series, correlated, self._placement.shared))

    def shared(self) -> Self:
        """The component as one process that all the units of a panel have in common."""
        return self._with(_placement=self._placement._replace(shared=True))

    @property
    def _sum(self) -> Sum:
        return Sum((self,))

    @property
    def _plain_terms(self) -> tuple[Self]:
        return (self,)

    def _key(self) -> Hashable:
        """A value that is equal for components with the same block and placement."""
        if (key := self.__dict__.get("_settled_key")) is not None:
            return key
        kind: type = type(self)
        read = _field_reader(kind)
        if not self._is_built_in:
            # A user's block may depend on anything: a closure, a global, a list since changed.
            fields = fingerprint(read(self), unknown=tuple)
            return kind, self.default_name, fields, self._block_key()
        key = kind, fingerprint(read(self))
        if len(self._family()) == 1:
            self.__dict__["_settled_key"] = key
        return key

    def _block_key(self) -> Hashable:
        try:
            return self._with(name=self.name or self.default_name)._own_block().key()
        except ModelError:  # raised again when the sum is built, with the names that it has there
            return object()

    def _check(self) -> None:
        """Refuses the arguments from which no block can be built."""
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise ModelError(f"A component's `name` must be text, not {self.name!r}.")

    def _validate_block(self) -> None:
        """Builds the block once, for the errors that it may raise."""
        self._resolved(Scope((self,), {}))._named_block()

    def _value(
        self, given: object, label: str, lower: float | None = None, upper: float | None = None
    ) -> sp.Expr:
        """The value given, held to the bounds, or for None the free parameter `<name>.<label>`."""
        name = f"{self.name or self.default_name}.{label}"
        free = Param(name, lower=lower, upper=upper)
        if given is None:
            return free
        if isinstance(given, bool | np.bool_):
            raise ModelError(f"{name!r} takes a number, or None to leave it free, not {given}.")
        bound = Bound((expression(given, repr(name)),), name, *free.bounds)
        bound.require_met()
        if free.bounds != (-math.inf, math.inf) and not bound.values[0].is_number:
            self.__dict__.get("_bounds", []).append(bound)
        return bound.values[0]

    def _variance(self, given: object, label: str) -> sp.Expr:
        """A variance as given, or a free one. A negative number is refused."""
        value = self._value(given, label)
        return self._value(value, label, lower=0) if value.is_number else value

    def _covariances(
        self, rows: Sequence[Sequence[object]], labels: Mapping[int, str], variance: str = "var[{}]"
    ) -> Sparse:
        """A covariance matrix from its rows, with a parameter for each entry of None. The `labels`
        have each row's place in the matrix, and its name."""
        matrix = {}
        for i, row in zip(labels, rows, strict=True):
            for j, given in zip(labels, row, strict=True):
                if i == j:
                    matrix[i, j] = self._variance(given, variance.format(labels[i]))
                else:
                    pair = f"{labels[min(i, j)]},{labels[max(i, j)]}"
                    matrix[i, j] = self._value(given, f"cov[{pair}]")
        return matrix

    def _with(self, **fields: object) -> Self:
        """A copy with these attributes replaced, made without the checks of the constructor."""
        kind: type = type(self)
        changed = object.__new__(type(self))
        for field in _slots(kind):
            if (value := getattr(self, field, _UNSET)) is not _UNSET:
                object.__setattr__(changed, field, value)
        changed.__dict__.update(self.__dict__)
        for cached in _CACHES:
            changed.__dict__.pop(cached, None)
        for field, value in fields.items():
            object.__setattr__(changed, field, value)
        return changed

    @property
    def _is_conditional(self) -> bool:
        """Whether the block's diffuse states stand for the first observations."""
        return False

    def _rederived(self, block: Block) -> Block:
        """The component's block once restrictions have been applied to it."""
        return block

    def _family(self) -> Sequence["Component"]:
        """The component, and those inside it."""
        return (self,)

    def _tables(self) -> Sequence[Source]:
        """The regressors that the component carries with it."""
        return ()

    def _resolved(self, scope: Scope) -> Self:
        """The component with the names that it has in a sum."""
        return self._with(name=self.name or scope.numbered(self.default_name))

    def _beside(self, terms: Sequence[Part], series: tuple[str, ...]) -> Sequence["Component"]:
        """What the component becomes among the terms of a sum on these series."""
        return (self,)

    def _check_data(self, data: Observations) -> None:
        """Warns if the data suggest that the component is not what was meant."""

    def _own_block(self) -> Block:
        """The block, with the bounds that `param` put on the expressions that it was given."""
        bounds: list[Bound] = []
        system = self._with(_bounds=bounds).block()
        if not isinstance(system, System):
            raise ModelError(f"`block` of {self.name!r} must return a System, not {system!r}.")
        block = block_of(system)
        return attrs.evolve(block, constraints=(*block.constraints, *bounds))

    def _named_block(self) -> Block:
        """The block with its start and its full names. A built-in one is built only once."""
        if not self._is_built_in:
            return self._started_block()
        key = self._key()
        if (block := _BLOCKS.get(key)) is None:
            if len(_BLOCKS) >= _MOST_BLOCKS:
                _BLOCKS.clear()
            block = _BLOCKS[key] = self._started_block()
        return block

    def _started_block(self) -> Block:
        block = self._own_block()
        if self.initial is not None and not block.states:
            raise ModelError(f"{self.name!r} has no states, so it takes no `initial`.")
        if not self._is_conditional:
            block = with_initial(block, self.initial, str(self.name))
        return self._with_full_names(block)

    def _with_full_names(self, block: Block) -> Block:
        return attrs.evolve(block, states=tuple(f"{self.name}.{state}" for state in block.states))

    def _spelling(self) -> str:
        """The call that makes the component, without the arguments left at their defaults."""
        fields = sorted((f for f in attrs.fields(type(self)) if f.init), key=lambda f: f.kw_only)
        given = [(f.name, getattr(self, f.name), f.default) for f in fields]
        shown = [f"{n}={x!r}" for n, x, default in given if repr(x) != repr(default)]
        return f"{type(self).__name__}({', '.join(shown)}){self._placement.spelling()}"

    def __repr__(self) -> str:
        return self._spelling()


# For a subclass whose own `__init__` does not set them.
Component.name = Component.initial = None  # type: ignore[misc]
Component._placement = Placement()  # type: ignore[misc]

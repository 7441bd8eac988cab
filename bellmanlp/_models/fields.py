"""The types of what users pass to models, for editors and type checkers.

A model takes lists, arrays and functions, and its checks convert them. So a field has one type in
the constructor and another when it is read, which `Checked` states.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from numpy.typing import ArrayLike
from scipy import sparse

_Given = TypeVar("_Given", contravariant=True)
_Stored = TypeVar("_Stored", covariant=True)


class Checked(Protocol[_Given, _Stored]):
    """The annotation of a field that is given as one type, and stored as another.

    Type checkers read it as a descriptor. At run time the field is an ordinary attribute.
    """

    def __get__(self, instance: object, owner: object = None) -> _Stored: ...
    def __set__(self, instance: object, value: _Given) -> None: ...


class Function(Protocol):
    """Any function. It is a protocol since mypy misreads a `Checked` field of a `Callable`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


class MarkovChain(Protocol):
    """What is read of a `quantecon.MarkovChain`."""

    P: Any
    state_values: Any


#: None, as the default of a field of any type. The checks fill it in, or say that it is missing.
UNSET: Any = None
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
#: A pair (values, transition), a mapping that names a discretisation, or a QuantEcon chain.
ShocksLike: TypeAlias = Sequence[Any] | Mapping[str, Any] | MarkovChain
#: A probability for each state; or by name, a level or a probability for each grid point.
DistributionLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

"""What lets an object with a `__float__` be used as that number."""

import operator
from collections.abc import Callable
from typing import Any

_Operation = Callable[[Any, Any], Any]


def _on_the_left(operation: _Operation) -> _Operation:
    return lambda self, other: operation(float(self), other)


def _on_the_right(operation: _Operation) -> _Operation:
    return lambda self, other: operation(other, float(self))


class LikeANumber:
    """Formats, rounds, compares and computes as its float does. The results are plain numbers."""

    def __float__(self) -> float:
        raise NotImplementedError

    def __int__(self) -> int:
        return int(float(self))

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (float(one) if isinstance(one, LikeANumber) else one for one in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __neg__(self) -> float:
        return -float(self)

    def __abs__(self) -> float:
        return abs(float(self))

    __lt__, __le__ = _on_the_left(operator.lt), _on_the_left(operator.le)
    __gt__, __ge__ = _on_the_left(operator.gt), _on_the_left(operator.ge)
    __add__, __radd__ = _on_the_left(operator.add), _on_the_right(operator.add)
    __sub__, __rsub__ = _on_the_left(operator.sub), _on_the_right(operator.sub)
    __mul__, __rmul__ = _on_the_left(operator.mul), _on_the_right(operator.mul)
    __truediv__, __rtruediv__ = _on_the_left(operator.truediv), _on_the_right(operator.truediv)
    __pow__, __rpow__ = _on_the_left(operator.pow), _on_the_right(operator.pow)

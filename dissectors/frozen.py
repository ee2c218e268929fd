"""Makes frozen dataclasses quicker to build. Building them is half the cost of decoding a frame."""

from functools import update_wrapper
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


def quick_init(cls: C) -> C:
    """Give a frozen dataclass with slots an `__init__` that stores straight into them, with the same signature."""
    slow: Any = vars(cls)["__init__"]
    names, positional = vars(cls)["__slots__"], slow.__code__.co_argcount - 1
    parameters = [*names[:positional], *(["*", *names[positional:]] if names[positional:] else [])]
    scope = {f"set_{name}": vars(cls)[name].__set__ for name in names}
    stores = "; ".join(f"set_{name}(self, {name})" for name in names)
    exec(f"def __init__(self, {', '.join(parameters)}): {stores}", scope)
    quick = update_wrapper(scope["__init__"], slow)
    quick.__defaults__, quick.__kwdefaults__ = slow.__defaults__, slow.__kwdefaults__  # type: ignore[attr-defined]
    cls.__init__ = quick  # type: ignore[misc]
    return cls

"""All that a function can read: through globals, closures, defaults, attributes and containers."""

import array
import collections
import datetime
import dis
import gc
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

# Nobody edits the globals or the classes of these between two solves, and they are too large to search.
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "flax", "matplotlib", "pandas", "fmcjax"}
# The objects of these hold no numbers of the user's, unless they are arrays, functions or pytrees.
_WITHOUT_STATE = {"jax", "jaxlib", "numpy", "matplotlib"}
# The search takes some 50 ms at this size. Only a reference to a large package leads further, and what is near the
# function has been found by then.
_MOST_OBJECTS = 5_000
_LARGE_CONTAINER = 200  # The items of a larger one, such as a log, are searched last.
# Their `repr` shows all that they hold.
_SCALARS = (numbers.Number, np.generic, str, bytes, bytearray, array.array, range, datetime.timedelta, types.NoneType)


class Frozen:
    """A base for callables that no edit can change, and which compare by what they compute."""


class References:
    """The graph of the objects that a function reaches.

    Attributes:
        names: Every name that the user's code among them mentions.
        state: A value that is the same for two graphs only if they hold the same code and the same numbers.
    """

    def __init__(self, function: object) -> None:
        self.names: set[str] = set()
        self._objects = [function]
        self._places = {id(function): 0}
        self._parents: dict[int, list[int]] = collections.defaultdict(list)
        self._description: list[Hashable] = []
        complete = self._search()
        self.state: Hashable = tuple(self._description) if complete else object()
        self._holders = self._find_holders()

    @property
    def arrays(self) -> list[np.ndarray]:
        return [each for each in self._objects if isinstance(each, np.ndarray)]

    def leads_to_an_array(self, value: object) -> bool:
        """Whether `value` is, or reaches, a NumPy array or a traced one."""
        return self._places.get(id(value)) in self._holders

    def _search(self) -> bool:
        """Breadth first. It returns whether it came to an end."""
        modules: dict[int, set[str]] = {}
        postponed: list[tuple[int, list[object]]] = []
        for place in range(_MOST_OBJECTS):
            value = self._objects[place]
            self._description.append(_label(value))
            children = list(_children(value))
            if len(children) > _LARGE_CONTAINER:
                postponed.append((place, children))
            else:
                self._link(place, children)
            if isinstance(value, types.FunctionType) and is_users(value):
                self.names |= names_in(value.__code__)
            if isinstance(value, types.ModuleType) and is_users(value):
                modules[place] = set()
            if place in modules or place + 1 == len(self._objects):
                self._follow_attributes(modules)
            while postponed and place + 1 == len(self._objects):
                self._link(*postponed.pop())
            if place + 1 == len(self._objects):
                return True
        return False

    def _follow_attributes(self, modules: dict[int, set[str]]) -> None:
        """Of a module, only what some code names can be read. Each set holds the names already followed."""
        for place, followed in modules.items():
            attributes = vars(self._objects[place])
            readable = self.names.intersection(attributes)
            if self.names & {"getattr", "vars"}:  # The name may be computed.
                readable = {name for name in attributes if not name.startswith("__")}
            new = sorted(readable - followed)
            followed.update(new)
            self._link(place, [attributes[name] for name in new])

    def _link(self, parent: int, children: list[object]) -> None:
        links: list[Hashable] = []
        for child in children:
            if isinstance(child, _SCALARS):
                links.append(repr(child))
                continue
            place = self._places.setdefault(id(child), len(self._objects))
            if place == len(self._objects):
                self._objects.append(child)
            self._parents[place].append(parent)
            links.append(place)
        self._description.append(tuple(links))

    def _find_holders(self) -> set[int]:
        waiting = [place for place, each in enumerate(self._objects) if isinstance(each, np.ndarray | jax.core.Tracer)]
        if waiting:
            waiting += self._sharing_written_globals()
        holders = set(waiting)
        while waiting:
            new = set(self._parents[waiting.pop()]) - holders
            holders |= new
            waiting += new
        return holders

    def _sharing_written_globals(self) -> list[int]:
        """Functions that talk through a global must all be copied, or some would write where others do not read."""
        places = range(min(len(self._objects), _MOST_OBJECTS))
        functions = {
            n: each for n in places if isinstance(each := self._objects[n], types.FunctionType) and is_users(each)
        }
        written = {id(each.__globals__) for each in functions.values() if _writes_a_global(each.__code__)}
        return [place for place, each in functions.items() if id(each.__globals__) in written]


def is_users(value: Any) -> bool:
    """Whether a function, a class or a module belongs to no library."""
    package = _package(value)
    if package not in sys.stdlib_module_names:
        return package not in _LIBRARIES
    # A user's own `wave.py` hides the standard module of that name.
    file = getattr(sys.modules.get(package), "__file__", None)
    return file is not None and not file.startswith((sysconfig.get_path("stdlib"), sys.base_prefix))


def is_jitted(value: object) -> bool:
    return type(value) is _JITTED


def names_in(code: types.CodeType) -> set[str]:
    """Those of the globals and attributes that it, or a function within it, may read. `getattr` takes a string."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= names_in(constant)
        elif isinstance(constant, str):
            names.add(constant)
    return names


def globals_read(function: types.FunctionType) -> dict[str, Any]:
    if not is_users(function):
        return {}
    names = names_in(function.__code__).intersection(function.__globals__)
    return {name: function.__globals__[name] for name in sorted(names)}


def digest(values: Any) -> bytes:
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            values = jax.random.key_data(values)
    return hashlib.blake2b(np.asarray(values).tobytes()).digest()


_JITTED = type(jax.jit(digest))


def _package(value: Any) -> str:
    if isinstance(value, types.FunctionType):  # A decorator gives its wrapper the `__module__` of what it wraps.
        module = value.__globals__.get("__name__")
    elif isinstance(value, types.ModuleType):
        module = value.__name__
    else:
        module = value.__module__
    return str(module).partition(".")[0]


def _writes_a_global(code: types.CodeType) -> bool:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return dis.opmap["STORE_GLOBAL"] in code.co_code[::2] or any(map(_writes_a_global, inner))


def _is_opaque(value: object) -> bool:
    """Whether only its identity matters: a part of a library, or a library's object that is no function or tree."""
    if isinstance(value, type | types.ModuleType):
        return not is_users(value)
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType)
    if _package(type(value)) not in _WITHOUT_STATE:
        return False
    if callable(value) or isinstance(value, jax.tree_util.PyTreeDef):
        return False
    return jax.tree_util.all_leaves([value])


def _label(value: Any) -> Hashable:
    """What an object is, apart from its children."""
    if isinstance(value, jax.core.Tracer):
        return str(jax.typeof(value))
    if isinstance(value, jax.Array) and value.is_deleted():  # It was donated to a jit, and cannot be read.
        return None
    if isinstance(value, np.ndarray | jax.Array):
        return str(value.dtype), value.shape, digest(value)
    if isinstance(value, types.CodeType):
        return value
    if isinstance(value, Frozen):
        return hash(value)
    if _is_opaque(value):
        return id(value)
    return type(value).__qualname__


def _children(value: Any) -> Iterator[object]:
    if isinstance(value, np.ndarray | jax.Array | jax.core.Tracer | types.CodeType | types.ModuleType | Frozen):
        return
    if _is_opaque(value):
        return
    if isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value))
        yield from globals_read(value).values()
        yield from _imported_by(value)
    elif is_jitted(value):
        yield value.__wrapped__
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from (value.node_data(), *value.children())
    elif isinstance(value, type):
        yield from (*value.__bases__, *vars(value).values())
    else:
        yield getattr(value, "__dict__", None)
        yield from gc.get_referents(value)
        if isinstance(value, dict):  # The collector leaves out keys that are strings.
            yield from value


def _imported_by(function: types.FunctionType) -> list[types.ModuleType]:
    """The modules that an `import` within it may name."""
    if not is_users(function):
        return []
    return [sys.modules[name] for name in sorted(names_in(function.__code__)) if name in sys.modules]

"""Run a function once, to learn whether a CUDA graph can hold it and how to undo what it did."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cmcgs_torch.core.triton_first import load_triton

_READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_SOLVERS = ("linalg_chol", "linalg_eig", "linalg_inv", "linalg_svd", "_linalg_")
_MOST_CALLS = 500_000  # a graph's memory grows with them


class Uncapturable(BaseException):
    """Not an Exception, so that a model's own handlers let it pass."""


class HostCopy(Uncapturable):
    pass


def reads_back(operator: Any, arguments: Any) -> bool:
    """Whether the host has to wait for the device."""
    if operator.overloadpacket.__name__ in ("index", "index_put", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return not _READS.isdisjoint(operator.tags)


class CopiesToHost(TorchFunctionMode):
    """Calls `seen(name)` for the reads that need not reach any operator."""

    def __init__(self, seen: Callable[[str], None]) -> None:
        super().__init__()
        self._seen = seen

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in ("tolist", "numpy", "cpu", "__array__"):
            self._seen(name)
        return func(*args, **(kwargs or {}))


def _refuse_read(name: str) -> None:
    raise Uncapturable(f"{name} reads values back from the device")


class Rehearsal(TorchDispatchMode):
    """Raises `Uncapturable` at the first operator that a graph on `device` could not replay."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        load_triton()  # a dispatch mode imports torch's compiler, and that imports Triton
        self.device, self._calls, self._strict = device, 0, True
        self.generators: dict[int, tuple[torch.Generator, Tensor]] = {}  # with their first states
        self._own: set[int] = set()  # memory that the function allocated
        self._overwritten: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}

    @contextmanager
    def watching(self, strict: bool = True) -> Iterator[None]:
        """One run. Unless `strict`, it may use the host's tensors."""
        self._strict, self._calls = strict, 0
        with self, CopiesToHost(_refuse_read):
            yield

    def undo(self) -> None:
        """Put generators and older tensors back as they were, also after later runs."""
        for generator, state in self.generators.values():
            generator.set_state(state)
        for tensor, before in reversed(self._overwritten.values()):
            tensor.copy_(before)

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise Uncapturable(f"it makes more than {_MOST_CALLS:,} calls")
        if reads_back(func, args) or name.startswith(_SOLVERS):
            _refuse_read(name)
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        self._require_device(name, given)
        if torch.Tag.nondeterministic_seeded in func.tags:
            self._note_generator(tree_leaves((args, kwargs)))
        named = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
        for argument in func._schema.arguments:
            if argument.alias_info and argument.alias_info.is_write:
                self._note_writes(tree_leaves(named.get(argument.name)))

        result = func(*args, **kwargs)
        made = [x for x in tree_leaves(result) if isinstance(x, Tensor)]
        self._require_device(name, made)
        fresh = name == "lift_fresh"  # torch.tensor(...), whose copy no mode sees
        if fresh and (made[0].ndim or not made[0].is_cpu):
            self._host_copy("it makes a tensor from the host's data")
        if name in ("_to_copy", "copy_") and len({x.device for x in given + made}) > 1:
            self._host_copy("it copies between the host and the device")
        self._own |= {*map(_memory, made)} - (set() if fresh else {*map(_memory, given)})
        return result

    def _host_copy(self, cause: str) -> None:
        if self._strict:
            raise HostCopy(cause)

    def _require_device(self, name: str, tensors: list[Tensor]) -> None:
        if any(x.ndim and x.device != self.device for x in tensors):
            self._host_copy(f"{name} uses a tensor that is not on {self.device}")

    def _note_generator(self, arguments: list[Any]) -> None:
        on_gpu = self.device.type == "cuda"
        default = torch.cuda.default_generators[self.device.index] if on_gpu else None
        given = (x for x in arguments if isinstance(x, torch.Generator))
        generator: Any = next(given, default or torch.default_generator)
        if generator._cdata not in self.generators:
            self.generators[generator._cdata] = generator, generator.get_state()

    def _note_writes(self, targets: list[Any]) -> None:
        for x in targets:
            if isinstance(x, Tensor) and _memory(x) not in self._own:
                place = (x.data_ptr(), x.shape, x.stride())
                if place not in self._overwritten:
                    self._overwritten[place] = x, x.clone()


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()

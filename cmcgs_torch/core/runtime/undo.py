"""Note what a trial run changes, so that it can be put back."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from cmcgs_jit import gpu
from cmcgs_jit.triton_first import load_triton
from cmcgs_torch.core.states import State, map_state


class Calls(TorchFunctionMode):
    """Tells `seen(function, arguments)` of each call to torch, since some reach no operator."""

    def __init__(self, seen: Callable[[Any, Any], None]) -> None:
        super().__init__()
        self._seen = seen

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._seen(func, args)
        return func(*args, **(kwargs or {}))


class Undo(TorchDispatchMode):
    """Saves the generators that a run draws from, and the older tensors that it overwrites."""

    def __init__(self) -> None:
        super().__init__()
        load_triton()  # a dispatch mode imports torch's compiler, and that imports Triton
        self.generators: dict[int, tuple[torch.Generator, Tensor]] = {}  # with their first states
        self.rounded = False  # whether a run computed in half precision, or outside of torch
        self._allocated: set[int] = set()  # memory that a run allocated
        self._overwritten: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Save what a block is about to change."""
        with self, Calls(self._see_call):
            yield

    @torch.inference_mode()  # in which any tensor may be written
    def undo(self) -> None:
        """Put back all that was saved, also after later runs that were not watched."""
        for generator, state in self.generators.values():
            generator.set_state(state)
        for tensor, before in reversed(self._overwritten.values()):
            tensor.copy_(before)

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        named = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
        if torch.Tag.nondeterministic_seeded in func.tags:
            self._save_generator(named)
        for argument in func._schema.arguments:
            if argument.alias_info and argument.alias_info.is_write:
                self._save(named.get(argument.name))

        result = func(*args, **kwargs)
        fresh = func.overloadpacket.__name__ == "lift_fresh"  # torch.tensor(...)
        made, inputs = tensors_in(result), [] if fresh else tensors_in(named)
        self._allocated |= {*map(_memory, made)} - {*map(_memory, inputs)}
        self.rounded |= any(x.dtype in (torch.float16, torch.bfloat16) for x in made)
        return result

    def _see_call(self, function: Any, arguments: Any) -> None:
        self.rounded |= function is Tensor.numpy
        if function is gpu.launch:  # which may write to any of them
            with _disable_current_modes():
                self._save(arguments)

    def _save_generator(self, named: dict[str, Any]) -> None:
        device = named.get("device") or next((x.device for x in tensors_in(named)), None)
        generator = named.get("generator") or _default_generator(device)
        if generator._cdata not in self.generators:
            self.generators[generator._cdata] = generator, generator.get_state()

    def _save(self, targets: Any) -> None:
        for x in tensors_in(targets):
            place = (x.data_ptr(), x.shape, x.stride())
            if x.numel() and _memory(x) not in self._allocated and place not in self._overwritten:
                self._overwritten[place] = x, x.clone()


@contextmanager
def preserve_rng(
    generator: torch.Generator, state: State, functions: Iterable[Callable[[State], Any]]
) -> Iterator[None]:
    """Put back a generator after the block, and all that one call of each function draws from."""
    undo, before = Undo(), generator.get_state()
    for function in functions:
        with suppress(Exception), undo.watching(), torch.no_grad():  # the block will say why
            function(map_state(torch.clone, state))
    try:
        yield
    finally:
        undo.undo()
        generator.set_state(before)


@contextmanager
def unwatched() -> Iterator[None]:
    """Hide a block from whatever watches or counts the code around it."""
    with _disable_current_modes(), ExitStack() as stack:
        while isinstance(_get_current_function_mode(), Calls):
            stack.enter_context(_pop_mode_temporarily())
        yield


def tensors_in(tree: Any) -> list[Tensor]:
    """List the tensors among an operator's arguments or results."""
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def _default_generator(device: torch.device | None) -> Any:
    if device is None or device.type in ("cpu", "meta"):
        return torch.default_generator
    if device.type == "mps":
        return torch.mps._get_default_mps_generator()
    module = torch.get_device_module(device)
    index = module.current_device() if device.index is None else device.index
    return module.default_generators[index]


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()

"""Run a function once, to learn whether a CUDA graph can hold it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from cmcgs_torch.core.runtime.undo import Undo, tensors_in

_READS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_COPIES = (Tensor.tolist, Tensor.numpy, Tensor.cpu, Tensor.__array__)
# These wait on CUDA, though no tag says so: to check a status or a range, or to size their work.
_WAITING = (
    *("_linalg_", "cholesky", "histc", "embedding_renorm", "_ctc_loss", "_pack_padded_sequence"),
    *(f"linalg_{name}" for name in ("eig", "inv", "svd", "lstsq", "pinv", "matrix_exp")),
)
# And so do these forms, which check a deviation or take a number from a tensor.
_WAITING_FORMS = {
    "normal": ("Tensor_Tensor", "float_Tensor"),
    "masked_fill": ("Tensor",),
    "index_fill": ("int_Tensor",),
    "linspace": ("Tensor_", "Scalar_Tensor"),
    "logspace": ("Tensor_", "Scalar_Tensor"),
}
_MOST_CALLS = 500_000  # a graph's memory grows with them


class Uncapturable(BaseException):
    """A CUDA graph cannot hold this. It is no `Exception`, so a model's handlers let it pass."""


class HostCopy(Uncapturable):
    """A function uses the host's tensors, which it may do in its first call only."""


def reads_back(operator: Any, arguments: Any) -> bool:
    """Tell whether an operator makes the host wait for the device."""
    name = operator.overloadpacket.__name__.rstrip("_")
    if name in ("index", "index_put"):
        return any(x is not None and x.dtype in (torch.bool, torch.uint8) for x in arguments[1])
    if name.startswith(_WAITING) or operator._overloadname.startswith(_WAITING_FORMS.get(name, ())):
        return True
    return not _READS.isdisjoint(operator.tags)


def copies_to_host(function: Any) -> bool:
    """Tell whether a method copies a tensor to the host without going through an operator."""
    return any(function is copy for copy in _COPIES)


def in_parts(mode: TorchDispatchMode, operator: Any, args: Any, kwargs: Any) -> Any:
    """Show `mode` the parts of a composite operator. `NotImplemented` for any other.

    Autograd takes such operators apart before a mode sees them, but not in inference mode.
    """
    with mode:
        return operator.decompose(*args, **kwargs)


class CaptureCheck(Undo):
    """Raises `Uncapturable` at the first operator that a graph on `device` could not replay."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self._calls, self._strict = device, 0, True

    @contextmanager
    def watching(self, strict: bool = True) -> Iterator[None]:
        """Watch one run. Unless `strict`, it may use the host's tensors."""
        self._strict, self._calls = strict, 0
        with super().watching():
            yield

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if (result := in_parts(self, func, args, kwargs)) is not NotImplemented:
            return result
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise Uncapturable(f"it makes more than {_MOST_CALLS:,} calls")
        if reads_back(func, args):
            raise Uncapturable(f"{name} reads values back from the device")
        self._require_device(name, inputs := tensors_in((args, kwargs)))

        result = super().__torch_dispatch__(func, types, args, kwargs)
        self._require_device(name, made := tensors_in(result))
        if name == "lift_fresh" and (made[0].ndim or not made[0].is_cpu):  # no mode sees its copy
            self._host_copy("it makes a tensor from the host's data")
        if name in ("_to_copy", "copy_") and len({x.device for x in inputs + made}) > 1:
            self._host_copy("it copies between the host and the device")
        return result

    def _see_call(self, function: Any, arguments: Any) -> None:
        if copies_to_host(function):
            raise Uncapturable(f"{function.__name__} reads values back from the device")
        super()._see_call(function, arguments)

    def _host_copy(self, cause: str) -> None:
        if self._strict:
            raise HostCopy(cause)

    def _require_device(self, name: str, tensors: list[Tensor]) -> None:
        if any(x.ndim and x.device != self.device for x in tensors):
            self._host_copy(f"{name} uses a tensor that is not on {self.device}")

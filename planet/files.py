"""Find, read and write checkpoints. Nothing here can run code from a file."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from planet import layouts
from planet.atomic import replacing
from planet.layouts import Conventions, Weights
from planet.networks import Networks
from planet.pickles import refuse_pointer, unpickle
from planet.spec import CONVENTIONS, OVERRIDES, CheckpointError, MissingCheckpoint, Spec

FORMAT_VERSION = 1

Source = str | os.PathLike[str]

_HERE = Path(__file__).parent
# Inside the package when installed, and beside it in a checkout.
_SHIPPED = next((p for p in [_HERE / "checkpoints"] if p.is_dir()), _HERE.parent / "checkpoints")


def shipped_tasks() -> list[str]:
    """List the tasks that come with weights.

    Returns:
        The names that `load` takes in place of a path.
    """
    return sorted(path.stem for path in _SHIPPED.glob("*.safetensors"))


def locate(source: Source) -> Path:
    """The file, or the folder of three files, that a task name or a path stands for."""
    if isinstance(source, str) and source in shipped_tasks():
        return _SHIPPED / f"{source}.safetensors"
    path = Path(source).expanduser()
    if not path.exists():
        names = ", ".join(shipped_tasks()) or "none"
        raise MissingCheckpoint(f"{source}: no such file or shipped task (shipped: {names})")
    if path.is_file():
        return path.parent if path.name == "rssm.pth" else path
    if (path / "rssm.pth").exists():
        return path
    for name in ("model.pth", "planet.pth"):
        if (path / name).exists():
            return path / name
    raise CheckpointError(
        f"{path}: this folder has no rssm.pth, model.pth or planet.pth; name the weights' file"
    )


def fingerprint(source: Source) -> str:
    """The SHA-256 of a checkpoint's weight files."""
    path = locate(source)
    files = [path / f"{part}.pth" for part in layouts.FOLDER_PARTS] if path.is_dir() else [path]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def world_fingerprint(source: Source) -> str:
    """That of the checkpoint before it got heads, which leave the world model as it is."""
    return read(source).spec.training.get("heads", {}).get("added_to") or fingerprint(source)


def read(source: Source, **overrides: Any) -> Networks:
    """Networks from any known layout."""
    for name in overrides:
        if name not in OVERRIDES:
            raise ValueError(f"unknown override {name!r}; choose from {', '.join(OVERRIDES)}")
    Spec(action_size=1, **overrides)  # so that a bad override is not blamed on the file
    path = locate(source)
    try:
        weights, conventions = _read_folder(path) if path.is_dir() else _read_file(path)
        record = conventions.get(
            "training", {"guessed": list(CONVENTIONS)} if _is_pickle(path) else {}
        )
        if "guessed" in record:  # the layout's defaults, which a run holds to an episode
            record = {**record, "guessed": [x for x in record["guessed"] if x not in overrides]}
        return layouts.assemble(weights, {**conventions, "training": record, **overrides})
    except (ValueError, OSError) as error:
        raise CheckpointError(f"{path}: {error}") from None


def write(networks: Networks, path: Path, *, half: bool = False) -> None:
    """Save as `.safetensors`, or as Kaixhin's `.pth`."""
    if path.suffix == ".pth":
        content = layouts.to_kaixhin(networks)
        with replacing(path) as file:
            torch.save(content, file)
        return
    dtype = torch.float16 if half else torch.float32
    weights = {key: value.to("cpu", dtype) for key, value in networks.state_dict().items()}
    if not all(value.isfinite().all() for value in weights.values()):
        raise CheckpointError(f"{path}: the weights are not finite in {dtype}")
    # One key, because safetensors writes several in an order that changes the file's hash.
    header = {"format_version": FORMAT_VERSION, **dataclasses.asdict(networks.spec)}
    with replacing(path) as file:
        file.write(safetensors.torch.save(weights, {"planet": json.dumps(header)}))


def convert(
    source: Source, target: Source, *, half: bool = False, force: bool = False, **overrides: Any
) -> None:
    """Rewrite a checkpoint in another layout.

    Args:
        source: The name of a shipped task, or the path of a checkpoint in any known layout.
        target: A `.safetensors` file, or a `.pth` for Kaixhin's layout.
        half: Whether to store float16, which rounds the weights.
        force: Whether to replace a target that exists.
        overrides: As for `load`.
    """
    path = check_target(target, half=half, force=force)
    write(read(source, **overrides), path, half=half)


def check_target(target: Source, *, half: bool, force: bool) -> Path:
    path = Path(target).expanduser()
    if path.suffix not in (".safetensors", ".pth"):
        raise ValueError(f"{path}: the target must end in .safetensors or .pth")
    if half and path.suffix == ".pth":
        raise ValueError(f"{path}: Kaixhin's layout is float32; drop --half")
    if path.exists() and not force:
        raise ValueError(f"{path} exists; choose another name, or pass --force to replace it")
    return path


def _is_pickle(path: Path) -> bool:
    return path.suffix != ".safetensors"


def _read_file(path: Path) -> tuple[Weights, Conventions]:
    if _is_pickle(path):
        return layouts.recognise(unpickle(path))
    refuse_pointer(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        weights = safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise CheckpointError(f"truncated or damaged ({error}); fetch it again") from None
    header = json.loads(metadata.get("planet", "null"))
    if not isinstance(header, dict):
        raise CheckpointError("unknown layout: no PlaNet metadata; write it with `cmcgs convert`")
    if (version := header.get("format_version")) != FORMAT_VERSION:
        raise CheckpointError(
            f"format version {version}, and this release reads {FORMAT_VERSION}; "
            "upgrade cmcgs-torch"
        )
    header = {"encoder_activation": "relu", **header}  # the only one, before it was stored
    return weights, {key: header[key] for key in (*OVERRIDES, "training") if key in header}


def _read_folder(folder: Path) -> tuple[Weights, Conventions]:
    parts = {}
    for part in layouts.FOLDER_PARTS:
        try:
            parts[part] = unpickle(folder / f"{part}.pth")
        except CheckpointError as error:
            raise CheckpointError(f"{part}.pth: {error}") from None
    weights, conventions = layouts.recognise(parts)
    for path in (folder / "args.json", folder.resolve().parent / "args.json"):
        if path.exists():
            return weights, {**conventions, **_read_args(path)}
    return weights, conventions


def _read_args(path: Path) -> Conventions:
    try:
        args = json.loads(path.read_bytes())
        found = {"action_repeat": args.get("action_repeat")}
    except (ValueError, AttributeError) as error:
        raise CheckpointError(f"{path} is no JSON object ({error}); fix or remove it") from None
    names = [str(args.get(key) or "").strip() for key in ("domain_name", "task_name")]
    if all(names):
        found["task"] = "-".join(names)
    return found

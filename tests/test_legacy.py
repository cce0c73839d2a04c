"""Import paths and names of released versions keep working."""

import pickle
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest

import cmcgs_torch
from cmcgs_torch._legacy import MOVED, RENAMED, new_name


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_module_that_took_its_place(old):
    module = import_module(f"cmcgs_torch.{old}")
    assert module is import_module(new_name(old))
    assert module.__name__ == module.__spec__.name == new_name(old) != f"cmcgs_torch.{old}"


@pytest.mark.parametrize("module", RENAMED)
def test_an_old_name_gives_what_took_its_place(module):
    for old, new in RENAMED[module].items():
        today = resolve_name(f"cmcgs_torch.{new if ':' in new else f'{module}:{new}'}")
        assert resolve_name(f"cmcgs_torch.{module}:{old}") is today


def test_every_spelling_of_an_import_works_in_a_fresh_process():
    code = """
from cmcgs_torch.fields import Config
import cmcgs_torch.experiments.bench.setup
from cmcgs_torch import fields, CEMConfig
assert issubclass(CEMConfig, Config) and fields.Config is Config
assert cmcgs_torch.experiments.bench.setup.Setup().rounds
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_pickle_finds_a_class_that_has_legacy():
    assert pickle.loads(b"ccmcgs_torch.planner\nPlan\n.") is cmcgs_torch.Plan

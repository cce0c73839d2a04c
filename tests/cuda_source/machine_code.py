"""Read what NVRTC makes of a program, with the disassembler that comes with Triton."""

import re
import struct
import subprocess
import tempfile
from collections import Counter
from importlib.resources import files
from typing import NamedTuple

_INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+ )?(\w+)([^;]*);")


class Compiled(NamedTuple):
    shared_bytes: int  # that its launch asks for
    spilled_bytes: int
    loops: list[Counter]  # each loop's instructions by name, with those of its inner loops


def read(cubin):
    """Each kernel's `Compiled`, by name."""
    tools = files("triton") / "backends/nvidia/bin"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        usage, listing = (
            subprocess.check_output([tools / tool, flag, file.name], text=True)
            for tool, flag in (("cuobjdump", "-res-usage"), ("nvdisasm", "-ndf"))
        )
    sections = re.split(r"^\.text\.(\w+):$", listing, flags=re.MULTILINE)
    code = dict(zip(sections[1::2], sections[2::2], strict=True))
    return {
        name: Compiled(_shape(listing, name)[1], int(stack), _loops(code[name]))
        for name, stack in re.findall(r"Function (\w+):\s+REG:\d+ STACK:(\d+)", usage)
    }


def _shape(listing, name):
    """The three numbers that the `KERNEL` macro stores."""
    data = re.search(rf"^{name}_shape:\n(?:.*\n)*?.*\.byte(.*)", listing, re.MULTILINE)[1]
    return struct.unpack("3i", bytes(int(x, 16) for x in re.findall(r"0x(\w\w)", data)))


def _loops(listing):
    """A loop is a branch to an earlier label. What follows the last exit are rare paths."""
    names, labels, spans = [], {}, []
    for line in listing.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(names)
        elif found := _INSTRUCTION.search(line):
            names.append(found[2])
            target = re.search(r"\.L_\w+", found[3])
            if found[2] == "BRA" and target and target[0] in labels:
                spans.append((labels[target[0]], len(names)))
    end = len(names) - names[::-1].index("EXIT")
    return [Counter(names[first:last]) for first, last in spans if last <= end]

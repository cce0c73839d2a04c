"""The code that a manual holds: today's, or a release's."""

import re
import shlex


def pages(root):
    return [*root.glob("*.md"), root / "checkpoints/README.md", *sorted(root.glob("docs/*.md"))]


def blocks(kind, *read):
    texts = (page.read_text("utf-8") for page in read)
    return [x for text in texts for x in re.findall(f"```{kind}\n(.*?)```", text, re.DOTALL)]


def commands(*read):
    lines = "".join(blocks("sh", *read)).replace("\\\n", "").splitlines()
    return sorted({shlex.join(shlex.split(line, comments=True)) for line in lines})

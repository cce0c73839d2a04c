"""Turn a figure into the bytes of its file."""

import io

from matplotlib.figure import Figure


def saved(figure: Figure, kind: str) -> bytes:
    """Render it as png, pdf or svg."""
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=150)
    return file.getvalue()

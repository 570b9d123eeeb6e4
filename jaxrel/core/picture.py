"""The figure that plots are drawn on. It is made without pyplot, so that any thread may draw."""

import base64
import io
import warnings

from matplotlib.figure import Figure


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        return self.encoded("png")

    def encoded(self, kind: str) -> bytes:
        stream = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # of a name in a script that the font lacks
            self.savefig(stream, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
        return stream.getvalue()

    def as_uri(self) -> str:
        """For an `img`, in which nothing can run."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.encoded("svg")).decode()

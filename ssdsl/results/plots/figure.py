"""A matplotlib Figure that pyplot does not keep, and that can be shown all the same."""

import io

from matplotlib import figure


class ShowableFigure(figure.Figure):
    """Shows itself in a notebook, and in a window on `show()`."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()

    def show(self, warn: bool = True) -> None:
        """Lends the figure a window of pyplot's, and shows it."""
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=self.get_size_inches()).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()

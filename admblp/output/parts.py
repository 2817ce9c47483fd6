"""The pieces of a report: a figure or table under its heading, with its warnings."""

import base64
import io
import warnings
from collections.abc import Callable, Collection

import pandas as pd
from matplotlib.figure import Figure

from admblp.display.frames import frame_html
from admblp.display.typesetting import escape_html
from admblp.errors import DataError, ModelError


def image(figure: Figure, description: str) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=150)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<img alt="{escape_html(description)}" width="{100 * figure.get_figwidth():.0f}" src="{source}">'


def part(title: str, make: Callable[[], Figure | pd.DataFrame | str], said: Collection[str] = ()) -> str:
    """A figure, a table or HTML, with any warning that is not `said` already; or why this model has none."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            made = make()
        content = (
            image(made, title)
            if isinstance(made, Figure)
            else made
            if isinstance(made, str)
            else frame_html(made)
        )
    except (DataError, ModelError) as error:
        content = f'<p class="note">Not available. {escape_html(error)}</p>'
    texts = (str(own.message) for own in caught if issubclass(own.category, UserWarning))
    notes = dict.fromkeys(escape_html(text) for text in texts if text not in said)
    return "\n".join(
        [f"<h3>{escape_html(title)}</h3>", content, *(f'<p class="alert">{n}</p>' for n in notes)]
    )

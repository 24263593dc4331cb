"""What a figure or a page shows."""

import io
from html.parser import HTMLParser

import matplotlib as mpl
from matplotlib.patches import StepPatch


class Reader(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.texts = [], []

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def drawn_text(figure):
    """Render the figure, and give the text that a reader sees."""
    picture, reader = io.StringIO(), Reader()
    figure.set_layout_engine("none")  # it takes most of the time
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    reader.feed(picture.getvalue())
    return reader.texts


def steps(axes):
    return [patch.get_data() for patch in axes.patches if isinstance(patch, StepPatch)]


def legend_of(figure):
    return [entry.get_text() for entry in figure.legends[0].get_texts()]


def ticks_of(axis):
    return [label.get_text() for label in axis.get_ticklabels()]

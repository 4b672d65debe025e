"""Data as people have it, turned into the validated arrays that estimation needs."""

from ssdsl.data.joining import join
from ssdsl.data.needs import Needs, Recipe
from ssdsl.data.observations import Observations
from ssdsl.data.reading import read
from ssdsl.data.sheet import Data
from ssdsl.data.source import Source, categories
from ssdsl.data.splitting import split, split_exog

__all__ = [
    "Data",
    "Needs",
    "Observations",
    "Recipe",
    "Source",
    "categories",
    "join",
    "read",
    "split",
    "split_exog",
]

"""How each kind of model stands in a saved file. Importing this registers them with `storage`."""

from ssdsl.documents import sem, sums, switching
from ssdsl.documents.results import register
from ssdsl.models.model import Model
from ssdsl.models.sem import SEM
from ssdsl.models.switching import Switching

register("state_space", Model, sums.write, sums.read)
register("switching", Switching, switching.write, switching.read)
register("sem", SEM, sem.write, sem.read)

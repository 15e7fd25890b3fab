from .arrays import Picture as Picture
from .arrays import TiledResult as TiledResult
from .arrays import in_tiles as in_tiles
from .arrays import read as read
from .arrays import write as write
from .planning import run as run
from .recipe import Recipe as Recipe
from .workspace import Outcome as Outcome

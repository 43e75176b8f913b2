"""Ready models, written with the public API alone."""

from jaxepi.zoo.leprosy import Leprosy
from jaxepi.zoo.measles import Measles
from jaxepi.zoo.samoa import Samoa
from jaxepi.zoo.seir import SEIR
from jaxepi.zoo.sir import SIR
from jaxepi.zoo.sis import SIS
from jaxepi.zoo.trachoma import Trachoma
from jaxepi.zoo.twenty_towns import uk_measles

__all__ = ["SEIR", "SIR", "SIS", "Leprosy", "Measles", "Samoa", "Trachoma", "uk_measles"]

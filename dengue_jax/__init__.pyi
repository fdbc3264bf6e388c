from .data import CaseSeries as CaseSeries
from .data import Spectrum as Spectrum
from .data import load_opendengue as load_opendengue
from .data import read_cases as read_cases
from .data import read_cases_by as read_cases_by
from .data import spectrum as spectrum
from .errors import ComputationError as ComputationError
from .errors import DengueWarning as DengueWarning
from .errors import InputError as InputError

__version__: str

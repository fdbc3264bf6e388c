from . import models as models
from .core.model import Flow as Flow
from .core.model import Model as Model
from .core.model import State as State
from .core.model import from_vector_field as from_vector_field
from .core.parameters import parameter as parameter
from .core.schedules import Piecewise as Piecewise
from .core.schedules import Pulse as Pulse
from .core.schedules import Schedule as Schedule
from .core.schedules import Sinusoid as Sinusoid
from .core.schedules import Table as Table
from .core.simulate import simulate as simulate
from .core.trajectory import Status as Status
from .core.trajectory import Trajectory as Trajectory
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

from .sensitivity_figures import level_contours as level_contours
from .sensitivity_figures import sensitivity_bars as sensitivity_bars
from .sensitivity_figures import sensitivity_curves as sensitivity_curves
from .control_figures import control_schedule as control_schedule
from .control_figures import cost_effectiveness as cost_effectiveness
from .control_figures import scenario_curves as scenario_curves
from .forecast_figures import drifting_r0 as drifting_r0
from .forecast_figures import fan_chart as fan_chart

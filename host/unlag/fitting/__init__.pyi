from .fit import fit_plant as fit_plant
from .frequency import FrequencyFit as FrequencyFit
from .frequency import fit_frequency_response as fit_frequency_response
from .result import Fit as Fit

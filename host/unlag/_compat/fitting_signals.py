from unlag.recovery.measures import find_spikes as find_spikes
from unlag.recovery.measures import quantum as quantum

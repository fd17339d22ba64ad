"""The experiments by name, in the order in which they run."""

from hodlr._reproduce.decay import DECAY
from hodlr._reproduce.memory import MEMORY
from hodlr._reproduce.memory_accuracy import MEMORY_ACCURACY
from hodlr._reproduce.solves import HEAT, INTEGRO_DIFFERENTIAL, LAPLACE

EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (MEMORY, MEMORY_ACCURACY, LAPLACE, HEAT, INTEGRO_DIFFERENTIAL, DECAY)
}

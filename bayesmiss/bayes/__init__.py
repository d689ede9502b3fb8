"""Likelihood models in PyMC: their maximum and their posterior."""

import logging

from bayesmiss.bayes.folders import find_writable_folders

find_writable_folders()

# Without a C compiler PyTensor warns, as it is imported, that it will fall back on slow Python.
# That is untrue of the functions made here, which call numpy.
logging.getLogger("pytensor.configdefaults").addFilter(
    lambda record: "g++ not" not in record.getMessage()
)

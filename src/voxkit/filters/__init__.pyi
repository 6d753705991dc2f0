from ._convolution import convolve as convolve
from ._repair import fill_defects as fill_defects
from ._repair import find_defects as find_defects

"""The finite-difference packages that we race. Only these modules import Devito and Deepwave."""

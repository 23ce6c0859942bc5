"""The numerics of one element and one patch: arrays in, arrays out."""

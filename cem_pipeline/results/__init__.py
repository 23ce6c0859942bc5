"""Results out: datasets, their files, their errors, and SEG-Y."""

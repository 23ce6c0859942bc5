"""Results: their datasets and files, their errors against a reference, and their export to SEG-Y."""

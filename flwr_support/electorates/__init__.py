"""The sites of a run on one machine, from arrays, frames, files or a generator."""

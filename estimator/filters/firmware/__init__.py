"""The filter for a BMS's own processor. It is written in C, in the folder `c`, whose first file describes it.

`parameters` turns a model into its constants, with those of `tuning`. `budget` chooses the particles for a processor,
`sources` writes the files of an export, and `filter` runs the same C here, through `hosting`.
"""

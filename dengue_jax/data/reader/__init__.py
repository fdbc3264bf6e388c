"""The private steps between a file and a `CaseSeries`. `pipeline` lists them in order.

Each folder is one step: `opening`, `shaping`, `meaning`, `timing` and `counting`. The files beside
them hold what the steps hand on, and how single cells are read.
"""

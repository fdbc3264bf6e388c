"""The private stages between a file and a `CaseSeries`.

`containers` gives a grid of text, `headers` and `wide` make it a long table, `columns` and
`stamps` say what its columns mean, and `assembly` turns chosen rows into a series.
"""

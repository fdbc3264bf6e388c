"""Sampling designs, chunked and sharded evaluation, and a store that survives being killed."""

"""Batched numerical methods. Nothing here knows any economics.

A *member* is one problem of a batch, such as one sample from one start. In shapes, B counts the
members and K the parameters.
"""

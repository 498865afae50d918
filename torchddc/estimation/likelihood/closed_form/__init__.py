"""The likelihood under shocks with a closed form, with exact first and second derivatives.

The chance of an agent's records is a product of *factors*: the chances of choices, moves and first
states, and the densities of outcomes. One evaluation has four stages:

1. **Tables** (``tables``): the model's own functions, with their derivatives.
2. **Programme** (``programme``, ``decisions``): values and choice probabilities, with theirs.
3. **Evidence** (``evidence``, ``smoother``): how often each factor occurs in the records, for
   certain or in expectation. ``choices`` and ``factors`` give the factors themselves.
4. **Aggregation** (``aggregation``, ``covariates``): types, nodes, weights and rows of covariates.

``objective`` joins them. Where utility is linear and the shocks are logit, ``in_lanes`` and
``by_period`` do all four in one kernel.
"""

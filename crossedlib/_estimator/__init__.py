"""The estimator: variances by ML or REML, the BLUPs, and their mean squared error M1.

In: a `Table` of cell means. Out: an `Estimate`. Read `_estimate.py` first, then the engine for
complete tables, `_complete.py`, beside chapters 1 and 5. Numbers such as (1.5) are the book's
equations. Any engine gives `_likelihood.py` its ingredients, and `_optimise.py` climbs the result.
This level is the paper's own estimator. The two engines that go beyond the paper have a folder
each: `_incomplete/` (chapter 10) is exact, and `_iterative/` (chapter 16) takes tables of any size.
This level imports neither of them: `crossedlib/_engines.py` chooses among the three.
"""

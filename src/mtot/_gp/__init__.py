"""The nonlinear term: an average of Gaussian processes on the inputs' scores.

In: the samples, their splits, and the linear search's selection. Start at `driver.py`.
Out: a `GPTerm`, its held-out errors, and a report on its members.
"""

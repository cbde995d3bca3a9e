"""Outliers: finding them, warning of them, and fitting without them.

In: raw samples, and a function that fits them under given weights. Start at `loop.py`.
Out: that function's last fit, and which samples it gave no weight.
"""

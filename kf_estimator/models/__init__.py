"""Motion and measurement models of robots.

The world is z-up (ENU) and the base is x forward, y left, z up, as in REP 103. An attitude turns
base axes into world axes, and its error is a small rotation about the world's axes.
"""

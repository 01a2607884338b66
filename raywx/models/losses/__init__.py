"""The paper's losses. Each gives one value for each center.

Series are folded into windows, so their last axes are (window, step). No function here reads a
value back from the device. `raywx.training.objectives` weights and sums these losses.
"""

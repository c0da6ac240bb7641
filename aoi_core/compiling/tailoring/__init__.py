"""A kernel, optimised again for one shape of its arguments, such as one size of network.

A general kernel asks in every slot how many sources there are, and whether the run has a lead, a
queue or a trace. Here LLVM gets the same code with those answers as constants, and with small
arrays on the stack. No arithmetic changes, so the results are the same to the last digit.

| Module | Job |
|---|---|
| `patterns` | Says what is constant in a call |
| `linking` | Makes machine code for one pattern |
| `variants` | Decides when that pays, and keeps the code |
"""

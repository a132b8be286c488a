"""The steps of Ma, Needell and Ramdas, "Iterative methods for solving factorized linear systems", out of core.

To solve UVβ = y, steps on Ux = y alternate with steps on Vβ = x. Each of the two systems is a *side*.

| In the paper                                        | Here                            |
|-----------------------------------------------------|---------------------------------|
| The loop of Algorithms 1 (RK-RK) and 2 (REK-RK)     | ``driver.Driver``               |
| "Choose row", "choose column"                       | ``draws``, ``rows.RowSampler``  |
| The updates of x and β                              | ``steps.row_steps``             |
| The update of z                                     | ``columns.ColumnStepper``       |
| RK, REK, RGS and REGS on one system (section 2)     | ``side.Side``                   |

Beyond the paper, ``rebalancing`` and ``deflation`` choose a better-conditioned pair with the same product, by way
of a ``Transform``. ``copies`` lays the factors out for reading, and ``assembly`` puts the parts
together within the memory cap.
"""

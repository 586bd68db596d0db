"""Following weights through the operations of an unmodified model.

The model is traced on dense shapes. An `Interpreter` then evaluates that trace with
a `View` in place of each weight. The `Runner` applies factors where a view meets data.
"""

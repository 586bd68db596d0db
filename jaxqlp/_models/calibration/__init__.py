"""Watching a model run, to learn how it uses each weight.

`program` traces the model for a batch. `survey` finds the axes that each product sums
over, and `recorder` then gathers Gram matrices there: of the activations, and of the
gradient that `probes` sends back from the output. `pieces` puts split products together
again. `masks` ties a mask to the inputs, and `padding` follows it from there.
`calibrator` runs these in turn for each batch.
"""

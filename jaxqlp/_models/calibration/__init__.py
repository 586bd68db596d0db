"""Watching a model run, to learn how it uses each weight.

`program` traces the model for a batch, and `watching` interprets that trace. `survey`
finds the axes that each product sums over, and `recorder` gathers Gram matrices there:
of the activations, and of the gradient that `probes` sends back from the output.
`pieces` joins split products, and `padding` follows a mask from the inputs.
`calibrator` runs these in turn for each batch.
"""

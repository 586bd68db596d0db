"""Planning a step for each kind of batch, and keeping the sums between them."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqlp._base.transforms.trees import group_by
from jaxqlp._models.calibration import notices
from jaxqlp._models.calibration.padding.masks import masking
from jaxqlp._models.calibration.pieces.tapes import lay_tapes
from jaxqlp._models.calibration.plan import Plan
from jaxqlp._models.calibration.step import Step
from jaxqlp._models.calibration.sums import Key, StatisticsSharding, Sums
from jaxqlp._models.calibration.survey import Survey, multiplied_paths, survey
from jaxqlp._models.calibration.traced.batches import Batch
from jaxqlp._models.calibration.traced.program import Model, TracedModel
from jaxqlp._models.frameworks.bases import base_identity, bases_of, equals_its_base


class Calibrator:
    """Adds batches to its `sums`.

    Attributes:
        names: for each calibrated path, the name of its statistics.
        plans: by name, in the order in which the model meets the weights.
        bases: by name, if there are any.
        sources: for the statistics of each side of each weight, their key in
            `sums.activations`. Layers with one input have one key.
    """

    def __init__(
        self,
        model: Model,
        loss: Callable | None,
        mask: Callable | None,
        base: Any,
        is_backward: bool,
    ) -> None:
        self.model, self.loss, self.mask, self.base = model, loss, mask, base
        self.report = notices.Report(is_backward)
        self.names: dict[str, str] = {}
        self.plans: dict[str, Plan] = {}
        self.bases: dict[str, Any] = {}
        self.sources: dict[Key, Key] = {}
        self.sums: Sums
        self._steps: dict[Hashable, Callable] = {}

    def add(self, batch: Batch, number: int) -> None:
        """Run the model on one more batch."""
        kind = batch._replace(arrays=tuple(map(jax.typeof, batch.arrays)))
        if kind not in self._steps:
            self._steps[kind] = jax.jit(self.planned(batch).run, donate_argnums=0)
        self.sums = self._steps[kind](
            self.sums, self.model.arrays, self.bases, batch.arrays, np.uint32(number)
        )

    def planned(self, batch: Batch, sharding: StatisticsSharding | None = None) -> Step:
        """Trace the model for this kind of batch, and make room for its statistics."""
        model, arrays = self.model, self.model.arrays
        program = TracedModel.of(model, arrays, batch)
        names = model.names(program)
        masked = masking(self.mask, batch, program, names, arrays)
        data, _ = masked.apply(batch)
        found = survey(program, names, arrays, data, model.is_asked)
        if not found.uses and not self.plans:
            raise ValueError(notices.no_products(model, found.left_dense))
        if self.base is not None:
            if (untied := self._untied(names, found)).names(program) != names:
                self.model = untied
                return self.planned(batch, sharding)
            found = self._differing(found)
        names = {path: name for path, name in names.items() if name in found.uses}
        self.names |= names
        for name, uses in found.uses.items():
            self.plans.setdefault(name, Plan.of(arrays[name], uses))
        tapes, apart = lay_tapes(found.products, self.plans)
        self.report.notices += filter(None, [masked.doubt])
        self.report.notices += notices.of_survey(
            found, self.plans, multiplied_paths(program), arrays, apart
        )
        sharding = sharding or StatisticsSharding.of([*arrays.values(), *batch.arrays])
        self._make_room(found, sharding)
        template = batch._replace(arrays=())
        return Step(
            program,
            template,
            masked,
            names,
            self.plans,
            tapes,
            self.loss,
            sharding,
            self.report,
        )

    def _untied(self, names: dict[str, str], found: Survey) -> Model:
        """The model in which an array with different bases is a weight for each."""
        model = self.model
        used = (path for path, name in names.items() if name in found.uses)
        ties = (paths for paths in group_by(used, names.get) if len(paths) > 1)
        tied = {path: model.arrays[path] for paths in ties for path in paths}
        owners = {
            path: (id(tied[path]), base_identity(tied[path], base))
            for path, base in bases_of(tied, self.base).items()
        }
        return model._replace(owners=model.owners | owners)

    def _differing(self, found: Survey) -> Survey:
        """The survey without weights that equal their bases, and need no correction."""
        arrays = self.model.arrays
        new = {name: arrays[name] for name in found.uses if name not in self.bases}
        self.bases |= {
            name: base
            for name, base in bases_of(new, self.base).items()
            if not equals_its_base(name, arrays[name], base)
        }
        if not self.bases:
            raise ValueError("Each weight equals its base, so none needs a correction.")
        return found._replace(
            uses={name: x for name, x in found.uses.items() if name in self.bases},
            products={i: x for i, x in found.products.items() if x.name in self.bases},
        )

    def _make_room(self, found: Survey, sharding: StatisticsSharding) -> None:
        """Zeros for the statistics that are new, and copies of any that now diverge."""
        if not self._steps:
            self.sums = Sums({}, {}, {}, {}, sharding.zeros((), bool))
        activations, gradients, unsure, apart, _ = self.sums
        origins = {key: () for key in self.sources} | _origins(found, self.plans)

        def kind(key: Key) -> tuple:
            plan, origin = self.plans[key[0]], origins[key]
            own = key if origin is None else (origin, plan.dtype, plan.size(plan.stack))
            return self.sources.get(key), own

        for group in group_by(origins, kind):
            first, old = group[0], self.sources.get(group[0])
            if old is None:
                activations[first] = sharding.totals(self.plans[first[0]])
            elif old != first:
                activations[first] = jax.tree.map(jnp.copy, activations[old])
            self.sources |= dict.fromkeys(group, first)
        for key in origins.keys() - gradients.keys() if self.report.is_backward else ():
            gradients[key] = sharding.totals(self.plans[key[0]])
        for name in self.plans.keys() - apart.keys():
            apart[name] = sharding.zeros((), "int32")
            if self.mask is not None:
                unsure[name] = sharding.zeros((), "float32")


def _origins(found: Survey, plans: dict[str, Plan]) -> dict[Key, Hashable]:
    """For each statistic, the inputs that it is made of, if others could share them."""
    inputs: dict[Key, list] = {}
    for product in found.products.values():
        if side := plans[product.name].side_of(product.use):
            origin = product.origin if side == "inputs" else None
            inputs.setdefault((product.name, side), []).append(origin)
    return {key: None if None in each else tuple(each) for key, each in inputs.items()}

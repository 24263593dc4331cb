"""Make the likelihood of a description."""

from __future__ import annotations

from ..errors import unknown_name
from ..io.description import Description, Keys
from ..model.likelihood import Likelihood
from ..model.methods import Method
from .texts import without_collection


@without_collection()
def assemble(description: Description, method: Method) -> Likelihood:
    """Make the likelihood of all regions, on their counts or on the Asimov data that they ask for."""
    parts: list[Likelihood] = []
    declared, waiting = description.parameters, dict(description.parameters)
    shared: Keys = {key: getattr(description, key) for key in ("poi", "groups", "constraints")}
    for name, region in description.regions.items():
        # Once is enough for the combination, but a reweighting knows its parameters only by their entries.
        offered = declared if region.reweights else waiting
        own = {each: offered[each] for each in region.parameter_names(declared) if each in offered}
        for each in own:
            waiting.pop(each, None)
        parts.append(
            Likelihood(
                region.data,
                region.samples,
                method=method,
                norms=region.norms,
                reweights=region.reweights,
                morphing=region.morphing,
                parameters=own,
                systematics=region.systematics,
                mask=region.mask,
                negative=description.negative,
                name=name,
                **({} if parts else shared),
            )
        )
    llh = Likelihood.combine(parts)
    for name in waiting:
        raise unknown_name("parameter", name, llh.parameters, "any norm, reweight or systematic")
    return _with_asimov_data(llh, description)


def _with_asimov_data(llh: Likelihood, description: Description) -> Likelihood:
    asked = [region.asimov for region in description.regions.values()]
    if asked[0] is not None and all(values == asked[0] for values in asked):
        return llh.asimov(**asked[0])
    # Beside other data, the constraints stay where they were measured.
    counts = {
        name: llh.asimov(**values).regions[name].data
        for name, values in zip(description.regions, asked, strict=True)
        if values is not None
    }
    return llh.replace(data=counts) if counts else llh

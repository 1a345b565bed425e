"""What the effects leave in doubt, once a block has further control.

New control is taken to agree with the block as it stands. It then says more of each effect, which adds to the pool's
normal matrix and leaves its residuals as they are. It also brings two effects of its own: it may be poor, and the
positions may be offset against it. The pool weighs all that as it would in the adjustment.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from bundle.hypotheses import priors
from bundle.hypotheses.effects import Name
from bundle.hypotheses.explanation import Explanation, hypotheses_of, root_of
from bundle.hypotheses.of_single_rows import may_be_poor
from bundle.hypotheses.pool import Hypothesis, Pool

_AGAINST_CONTROL = (priors.BASE, priors.HEIGHT_DATUM)
_OF_THE_CONTROL = (Name.POOR_CONTROL, Name.BLUNDER)


@dataclass(frozen=True, eq=False)
class Doubt:
    """Each method returns a root of the second moment of the effects' columns."""

    explanation: Explanation
    """Of the block as one that awaits control."""
    controlled: int
    """How many weighted coordinates of control it has already."""
    has_control: bool

    @property
    def names(self) -> list[str]:
        """Of the effects that add to the doubt even where nothing speaks for them."""
        lurking = (one for one in self.explanation.effects if any(prior.lurks for prior, _ in one.ways))
        return list(dict.fromkeys(one.name.value for one in lurking))

    def as_it_is(self) -> np.ndarray:
        """Without control the result is in the receiver's own frame, as that of the adjustment is."""
        return self._root(self._hypotheses(absent=() if self.has_control else _AGAINST_CONTROL))

    def before_the_survey(self) -> np.ndarray:
        """What new control will be up against."""
        return self._root(self._hypotheses())

    def beside_the_control(self) -> np.ndarray:
        """What may hide a blunder in the control. Neither its own errors nor any misfit that is left count here."""
        whole, products = self.explanation, self.explanation.products
        others = whole.part([effect for effect in whole.held if effect.name not in _OF_THE_CONTROL]).mean
        fitting = replace(whole, products=products._replace(pull=0 * products.pull), applied=others)
        return replace(self, explanation=fitting)._root(self._hypotheses(_OF_THE_CONTROL))

    def with_control(self, information: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The columns go on with one for the error of each new coordinate, whose standard deviations are `sigma`.

        `information` is what the new control adds to the normal matrix of them all.
        """
        hypotheses, columns = self._hypotheses([Name.POOR_CONTROL]), len(information) - len(sigma)
        if may_be_poor(self.controlled + int(np.count_nonzero(sigma))):
            earlier = [hypotheses_of(one)[0] for one in self.explanation.named(Name.POOR_CONTROL)]
            rows = np.concatenate([*(one.columns for one in earlier), columns + np.arange(len(sigma))])
            sizes = np.concatenate([*(one.root.diagonal() for one in earlier), sigma])
            hypotheses[-1] = Hypothesis(rows, np.diag(sizes), priors.POOR_CONTROL)
        return self._root(hypotheses, information)

    def _hypotheses(
        self, without: Collection[Name] = (), absent: Collection[priors.Prior] = ()
    ) -> dict[int, Hypothesis]:
        """By their places in the explanation's pool."""
        ways = [(one.name, way) for one in self.explanation.effects for way in hypotheses_of(one)]
        return {
            at: way
            for at, (name, way) in enumerate(ways)
            if name not in without and not (name is Name.SHIFT and way.prior in absent)
        }

    def _root(self, hypotheses: dict[int, Hypothesis], information: np.ndarray | None = None) -> np.ndarray:
        (_, normal, pull), applied = self.explanation.products, self.explanation.applied
        if information is not None:
            more = (0, len(information) - len(pull))
            normal, pull, applied = np.pad(normal, more) + information, np.pad(pull, more), np.pad(applied, more)
        place = {at: place for place, at in enumerate(hypotheses)}
        earlier = frozenset((place[at], rung) for at, rung in self.explanation.pool.likeliest.sizes if at in place)
        moment = Pool(normal, pull + normal @ applied, list(hypotheses.values()), earlier).second_moment(applied)
        return root_of(moment, moment.diagonal())

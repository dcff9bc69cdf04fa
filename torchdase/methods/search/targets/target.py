"""What a search optimises, as the views of the study that its parts work on."""

from __future__ import annotations

from torchdase.methods.method import Context, Proposal, Stop


class Target:
    """The means of the study's own objectives, within its limits. Other targets build on this.

    Attributes:
        modelled: The study as the models see it. Its goal names the outputs to model.
        answered: The study as the answer sees it. Its goal names what is optimised and limited,
            and it is `random` if fresh runs at the answer would differ.
    """

    def __init__(self, context: Context) -> None:
        self.modelled = self.answered = context

    def first_design_size(self, decisions: int) -> int:
        return min(2 * decisions + 2, decisions + 12)

    def confirmation(self, wanted: int | None) -> int | None:
        """How many fresh runs the answer gets, or None for the default."""
        return wanted

    def placed(self, following: Proposal | Stop) -> Proposal | Stop:
        """A proposal of those views, with all the inputs of the study."""
        return following

"""A decision tree as text and as a figure."""

from dataclasses import dataclass

from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn


@dataclass(frozen=True)
class Branch:
    """A question with its two answers, or a leaf with its action and details."""

    label: str
    details: tuple[str, ...] = ()
    yes: "Branch | None" = None
    no: "Branch | None" = None
    treats: bool = False

    def lines(self) -> list[str]:
        """Return nested if and else."""
        if self.yes is None or self.no is None:
            return [self.label + f"  ({'; '.join(self.details)})" * bool(self.details)]
        yes, no = (
            [f"    {line}" for line in part.lines()] for part in (self.yes, self.no)
        )
        return [f"if {self.label}:", *yes, "else:", *no]

    def shape(self) -> tuple[int, int]:
        """Return the number of leaves and the depth."""
        if self.yes is None or self.no is None:
            return 1, 0
        (left, deep), (right, deeper) = self.yes.shape(), self.no.shape()
        return left + right, 1 + max(deep, deeper)


def plot_tree(root: Branch, ax: Ax, title: str = "") -> Drawn:
    """Draw a tree from the top down, with its leaves one unit apart."""
    leaves, depth = root.shape()
    figure, (axis,) = canvas.panels(
        1, ax, size=(2.4 * leaves, (1.7 if title else 1.3) * depth + 1)
    )

    def draw(branch: Branch, first: int, level: int) -> float:
        """Draw a branch whose leaves start at x = first, and return the x of its root."""
        if branch.yes is None or branch.no is None:
            x, colour = float(first), "#A6D4F2" if branch.treats else "#F7CFA0"
            action, *arm = branch.label.split(" ", 1)  # An arm's label keeps its case.
            lines = [" ".join([action.upper(), *arm]), *branch.details]
        else:
            ends = (
                draw(branch.yes, first, level + 1),
                draw(branch.no, first + branch.yes.shape()[0], level + 1),
            )
            x, colour, lines = sum(ends) / 2, "white", [branch.label]
            for end, answer in zip(ends, ("yes", "no"), strict=True):
                axis.plot([x, end], [-level, -level - 1], color=canvas.GREY, lw=1)
                blank = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                axis.text(
                    0.55 * x + 0.45 * end,
                    -level - 0.45,
                    answer,
                    ha="center",
                    va="center",
                    size=9,
                    bbox=blank,
                )
        box = {"boxstyle": "round", "facecolor": colour, "edgecolor": canvas.GREY}
        label = "\n".join(canvas.text(line, 30) for line in lines)
        axis.text(x, -level, label, ha="center", va="center", size=9, bbox=box)
        return x

    draw(root, 0, 0)
    axis.set(xlim=(-0.6, leaves - 0.4), ylim=(-depth - (0.55 if title else 0.4), 0.3))
    axis.set_title(canvas.text(title, int(13 * figure.get_figwidth())), fontsize=9)
    axis.set_axis_off()
    return figure

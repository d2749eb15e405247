"""Draw the README's picture: estimated against true effects, with and without the instrument."""

from pathlib import Path

from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.accuracy import default
from benchmarks.trial import FIRST_SEED, draw
from ivdl_torch.report import style


def main() -> None:
    data, fresh = draw("smooth", FIRST_SEED)
    untreated, treated = (
        HistGradientBoostingRegressor(random_state=0).fit(data.X[rows], data.y[rows])
        for rows in (data.treatment == 0, data.treatment == 1)
    )
    estimates = {
        "Boosted trees, no instrument": treated.predict(fresh.X) - untreated.predict(fresh.X),
        "ivdl_torch": default(data, FIRST_SEED)(fresh.X),
    }
    figure, panels = style.panels(2, 3.4)
    colours = (style.ORANGE, style.BLUE)
    for axes, colour, (name, estimate) in zip(panels, colours, estimates.items(), strict=True):
        axes.scatter(fresh.effect, estimate, s=5, color=colour, alpha=0.3, linewidth=0)
        axes.axline((0, 0), slope=1, color=style.INK, linewidth=1)
        axes.set(xlabel="true effect", ylabel="estimated effect", xlim=(-3, 4), ylim=(-3, 5))
        style.title(axes, name)
    figure.savefig(Path(__file__).parents[1] / "docs" / "effects.png", dpi=100)


if __name__ == "__main__":
    main()

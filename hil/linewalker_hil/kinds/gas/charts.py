"""ROC curves and confusion matrices for the gas study."""

import numpy as np

from linewalker.base.section import Section
from linewalker.report.plots import COLOURS, styled
from linewalker_hil.kinds.gas.paper import PaperTrial
from linewalker_hil.kinds.gas.paper_model import KINDS
from linewalker_hil.kinds.gas.published import FAULTS
from linewalker_hil.kinds.gas.records import NODES


def roc_curves(trials: dict[str, PaperTrial]) -> Section:
    from plotly.subplots import make_subplots

    figure = make_subplots(
        3, len(FAULTS), shared_xaxes=True, shared_yaxes=True, column_titles=FAULTS,
        row_titles=KINDS, x_title="false alarms, of healthy samples", y_title="detected",
        horizontal_spacing=0.03, vertical_spacing=0.04,
    )  # fmt: skip
    for (method, trial), colour in zip(trials.items(), COLOURS, strict=False):
        for quantity, fault, score in np.ndindex(3, len(FAULTS), 2):
            scores, name = trial.scores[:, score, quantity], f"{method}, {'tξ'[score]}"
            healthy = np.sort(scores[trial.faulty < 0])[::-1]
            faulty = scores[(trial.faults == fault) & (trial.faulty // NODES == quantity)]
            ranks = np.unique(np.geomspace(1, len(healthy) - 1, 40).astype(int))
            figure.add_scatter(
                x=ranks / len(healthy), y=(faulty > healthy[ranks, None]).mean(axis=1), name=name,
                mode="lines", line={"color": colour, "width": 1.3, "dash": ("solid", "dot")[score]},
                legendgroup=name, showlegend=not (quantity or fault),
                row=quantity + 1, col=fault + 1,
            )  # fmt: skip
    figure.update_xaxes(type="log", dtick=1)
    figure.update_yaxes(range=[0, 1.03])
    text = "At moderate noise, for a threshold on the bank's t, and on the paper's ξ."
    figure = styled(figure, 620).update_layout(margin={"t": 40, "b": 70, "l": 80}, legend_x=1.04)
    return Section("ROC curves", text, figure=figure)


def confusion(trial: PaperTrial) -> np.ndarray:
    """Samples by faulty sensor and named sensor, counted from 1; 0 is none."""
    counts = np.zeros((3 * NODES + 1,) * 2, int)
    rows = (trial.faults == FAULTS.index("weak bias")) | (trial.faults < 0)
    np.add.at(counts, (trial.faulty[rows] + 1, trial.named[rows] + 1), 1)
    return counts


def confusion_matrices(trials: dict[str, PaperTrial]) -> Section:
    from plotly.subplots import make_subplots

    figure = make_subplots(
        2, 2, subplot_titles=list(trials), x_title="named sensor", y_title="faulty sensor",
        vertical_spacing=0.1,
    )  # fmt: skip
    for i, trial in enumerate(trials.values()):
        counts = confusion(trial)
        shares = np.where(counts, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), np.nan)
        figure.add_heatmap(z=shares.round(3), coloraxis="coloraxis", row=i // 2 + 1, col=i % 2 + 1)
    figure.update_yaxes(autorange="reversed")
    scale = {"colorscale": [[0, "#dbe8f4"], [1, "#0b3a66"]], "cmin": 0, "cmax": 1}
    figure = styled(figure, 820).update_layout(coloraxis=scale, margin={"t": 40, "b": 70, "l": 80})
    text = (
        "Weak biases at moderate noise: the share of samples on which each sensor was named. 0 is "
        "none, 1 to 21 pressure, 22 to 42 flow and 43 to 63 temperature; sensors not drawn are "
        "blank. Row 0 shows that Linewalker keeps a mended sensor out for a few samples more."
    )
    return Section("Confusion matrices", text, figure=figure)

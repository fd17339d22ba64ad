"""The folder of results: a CSV file and a PNG for each experiment, and one HTML page."""

import base64
import platform
from collections.abc import Iterable
from html import escape
from pathlib import Path

import numpy as np
import scipy

import hodlr
from hodlr._files.atomic import check_writable, replacing
from hodlr._reproduce import paper
from hodlr._reproduce.experiment import Experiment, Step
from hodlr._reproduce.figures import HOW_TO_PLOT, can_plot, render
from hodlr._reproduce.tables import Row, as_csv, as_html
from hodlr._runtime.threads import current_workers

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>hodlr: the paper's experiments</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1rem 0 }
th, td { padding: 0.1rem 0.7rem; text-align: left; white-space: nowrap; font-size: 14px }
th { border-bottom: 1px solid; vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums }
.paper { background: #f3efe4; font-style: italic }
</style>
<h1>The paper's experiments</h1>"""


class Report:
    """Runs steps, and writes each finished row at once."""

    def __init__(self, folder: Path, experiments: Iterable[Experiment]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self.page = folder, folder / "index.html"
        check_writable(self.page)
        for experiment in experiments:
            for suffix in ("csv", "png"):
                check_writable(folder / f"{experiment.name}.{suffix}")
        self.rows: dict[str, list[Row]] = {}
        self.failures: list[str] = []
        self._sections: list[str] = []

    def _write(self, name: str, content: bytes) -> None:
        with replacing(self._folder / name) as stream:
            stream.write(content)

    def run(self, experiment: Experiment, step: Step) -> None:
        """Add the rows of `step`, or note why it has none."""
        try:
            rows = step.run()
        except (np.linalg.LinAlgError, MemoryError) as error:
            self.failures.append(
                f"{experiment.name}, {step.label}: {str(error) or 'out of memory'}"
            )
            return
        self.rows.setdefault(experiment.name, []).extend(rows)
        self._write(f"{experiment.name}.csv", as_csv(self.rows[experiment.name]).encode())

    def _picture(self, experiment: Experiment) -> str:
        if not can_plot():
            return f"<p>{escape(HOW_TO_PLOT)}</p>"
        image = render(experiment.draw(self.rows[experiment.name]))
        self._write(f"{experiment.name}.png", image)
        source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
        return f'<img alt="{escape(experiment.title)}" src="{source}">'

    def publish(self, experiment: Experiment) -> None:
        """Draw what `experiment` has so far, and add it to the page."""
        if experiment.name in self.rows:
            self._sections += [
                f'<h2 id="{experiment.name}">{experiment.name}: {escape(experiment.title)}</h2>',
                f"<p>{escape(experiment.description)}</p>",
                self._picture(experiment),
                *(as_html(*table) for table in experiment.tables(self.rows[experiment.name])),
            ]
        if not self._sections:
            return
        origin = (
            f"Shaded columns and dashed lines are published in {paper.CITATION}. All else was "
            f"computed by this run: hodlr {hodlr.__version__}, NumPy {np.__version__}, SciPy "
            f"{scipy.__version__}, {current_workers()} threads on {platform.machine()}."
        )
        notes = [origin, *(f"No result for {failure}" for failure in self.failures)]
        parts = [_HEAD, *(f"<p>{escape(note)}</p>" for note in notes), *self._sections, "</html>\n"]
        self._write(self.page.name, "\n".join(parts).encode())

"""Read a results folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_meanres.disk import expanded
from fem_meanres.errors import InputError
from fem_meanres.results.bars import PARTS, bar_of, with_bars
from fem_meanres.results.control_tables import transfer_series
from fem_meanres.results.gist import gist_of
from fem_meanres.results.paths import located
from fem_meanres.results.records import Record, read_record
from fem_meanres.results.signals import Signals
from fem_meanres.results.summaries import read_summary
from fem_meanres.results.tables import frame_of

if TYPE_CHECKING:
    import pandas as pd
    import pyvista

type Row = dict[str, Any]


def load(folder: str | Path) -> "Results":
    """Open the results that a run wrote. It needs no mpirun, and never unpickles."""
    path = expanded(folder)
    return Results(path, located(read_summary(path), path))


@dataclass(frozen=True, eq=False)
class Results:
    """The results of one run. Tables are lists of rows, as in the CSV files of the same names.

    Methods find an analysis by its kind and, if it has several frequencies, by `omega_ratio` or
    by `omega`.
    """

    folder: Path
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Results in {str(self.folder)!r}: {gist_of(self.summary)}>"

    def _entries(self, *kinds: str) -> list[Row]:
        return [entry for entry in self.summary["analyses"] if entry["analysis"] in kinds]

    @cached_property
    def gains(self) -> list[Row]:
        columns = "analysis", "omega", "omega_ratio", "harmonics"
        return [
            {key: entry[key] for key in columns}
            | {"dimension": dimension, "index": index, "gain": gain}
            for entry in self.summary["analyses"]
            for dimension, gains in _gains_by_dimension(entry)
            for index, gain in enumerate(gains, 1)
        ]

    @cached_property
    def errors(self) -> list[Row]:
        """Bounds on each gain's relative error: None if a part does not apply, NaN if unknown."""
        return [
            {key: entry[key] for key in ("analysis", "omega", "omega_ratio")}
            | {"index": index, **{part: bar.part(part) for part in PARTS}, "total": bar.total}
            for entry, index, bar in with_bars(self.summary["analyses"])
        ]

    @property
    def alignments(self) -> list[Row]:
        return [
            {"omega_ratio": entry["omega_ratio"], **entry["alignment"]}
            for entry in self._entries("mean")
            if "alignment" in entry
        ]

    @property
    def eigenvalues(self) -> list[Row]:
        rows = [
            {"analysis": entry["analysis"], "real": real, "imag": imag, "residual": residual}
            for entry in self._entries("eigenvalues", "floquet")
            for (real, imag), residual in zip(entry["values"], entry["residuals"], strict=True)
        ]
        return sorted(rows, key=lambda row: -row["real"])

    @property
    def points(self) -> list["Results"]:
        """The results at each value of a parameter sweep."""
        return [load(self.folder / point["folder"]) for point in self.summary.get("sweep", ())]

    def frame(self, table: str = "gains") -> "pd.DataFrame":
        """Return a table as a pandas frame, with the columns of its CSV file even if it is empty.

        The tables are "gains", "errors", "curves", "alignments", "eigenvalues", "probes",
        "spectra", "flow_spectra", "transfer", "sensitivity", "phase", "locking", "sweep",
        "map" and "compare".
        """
        return frame_of(self, table)

    def curve(
        self, analysis: str, index: int = 1, dimension: int | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return ω, ascending, and a gain at each. A projection's is at its largest dimension."""
        rows = [r for r in self.gains if r["analysis"] == analysis and r["index"] == index]
        by_omega = {r["omega"]: r["gain"] for r in rows if dimension in (None, r["dimension"])}
        if not by_omega:
            kinds = sorted({row["analysis"] for row in self.gains})
            raise InputError(
                f"There is no such '{analysis}' gain here. These results have {kinds}."
            )
        return np.array(sorted(by_omega)), np.array([by_omega[omega] for omega in sorted(by_omega)])

    def gain(
        self,
        analysis: str,
        omega_ratio: float | None = None,
        *,
        omega: float | None = None,
        index: int = 1,
        dimension: int | None = None,
    ) -> float:
        """Return one gain."""
        wanted = self.entry(analysis, omega_ratio, omega=omega)["omega"]
        by_omega = dict(zip(*self.curve(analysis, index, dimension), strict=True))
        if wanted not in by_omega:
            raise InputError(f"There is no such '{analysis}' gain at ω = {wanted:g}.")
        return float(by_omega[wanted])

    def error(
        self,
        analysis: str,
        omega_ratio: float | None = None,
        *,
        omega: float | None = None,
        index: int = 1,
        dimension: int | None = None,
    ) -> float | None:
        """Return the bound on one gain's relative error, which is NaN if it is unknown.

        It is None if there is no bar: with `analysis.errors = false`, and for a projection below
        its full dimension.
        """
        self.gain(analysis, omega_ratio, omega=omega, index=index, dimension=dimension)  # exists
        entry = self.entry(analysis, omega_ratio, omega=omega)
        is_full = dimension in (None, _gains_by_dimension(entry)[-1][0])
        bar = bar_of(entry, index) if is_full else None
        return None if bar is None else bar.total

    def entry(
        self, analysis: str, omega_ratio: float | None = None, *, omega: float | None = None
    ) -> Row:
        """Return what `summary.json` says of one analysis at one frequency."""
        key, wanted = ("omega_ratio", omega_ratio) if omega is None else ("omega", omega)
        entries = self._entries(analysis)
        found = entries
        if wanted is not None:
            known = [e for e in entries if e[key] is not None]
            round_off = 1e-14 * max((abs(e[key]) for e in known), default=0)  # of a grid through 0
            found = [e for e in known if np.isclose(e[key], wanted, 1e-8, round_off)]
        found = [e for e in found if e[key] == wanted] or found
        if len(found) != 1:
            offer = [e[key] for e in entries] or sorted(
                {e["analysis"] for e in self.summary["analyses"]}
            )
            raise InputError(
                f"No single '{analysis}' result has {key} = {wanted}. Choose from {offer}."
            )
        return found[0]

    def arrays(
        self, analysis: str, omega_ratio: float | None = None, *, omega: float | None = None
    ) -> dict[str, NDArray]:
        """Return the stored vectors of an analysis, or with "base-flow" those of the base flow."""
        if analysis == "base-flow":
            return self._flow.arrays
        return self._read(self.entry(analysis, omega_ratio, omega=omega)).arrays

    def transfer(
        self, actuator: str | None = None, sensor: str | None = None, model: str | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return ω, ascending, and the transfer function at each.

        A name may be left out if there is only one. `model` is "mean-flow" or "mean", and by
        default the latter if the flow is periodic.
        """
        omegas, values = transfer_series(self.summary, actuator, sensor, model)
        return omegas, np.array([complex(*value["value"]) for value in values])

    def signals(
        self, omega_ratio: float | None = None, *, omega: float | None = None
    ) -> dict[str, Signals]:
        """Return what the probes see when the "mean-flow" and the "mean" optimal forcing act."""
        entry = self.entry("mean", omega_ratio, omega=omega)
        if "statistics" in self.summary["base_flow"]:
            raise InputError(
                "A statistical flow's response has no sidebands to make signals of. "
                '`frame("flow_spectra")` has what its probes see of the unforced flow.'
            )
        if not entry.get("probed"):
            raise InputError("These results have no probes. Set analysis.probes and run again.")
        record, base = self._read(entry), self.summary["base_flow"]["omega"]
        return {
            name: Signals(base, record.arrays["sideband_frequencies"], amplitudes)
            for name, amplitudes in record.group("probes").items()
        }

    def base_flow(self) -> "pyvista.UnstructuredGrid":
        """Return the mesh with each field's mean and, if periodic, a snapshot and harmonics."""
        return self._grid(self._flow.group("field"))

    def mode(
        self,
        analysis: str,
        omega_ratio: float | None = None,
        *,
        omega: float | None = None,
        index: int = 1,
        phase_at: tuple[float, float] | None = None,
    ) -> "pyvista.UnstructuredGrid":
        """Return the mesh with a mode's fields, each as `…_real` and `…_imag`.

        Forcing and response are each turned so that their first component is real and positive
        at the node nearest `phase_at` = (x, y). Without it they keep the phase that R gives them.
        """
        record = self._read(self.entry(analysis, omega_ratio, omega=omega))
        fields: dict[str, NDArray] = {}
        for role in sorted(
            {key.split("/")[1] for key in record.arrays if key.startswith("field/")}
        ):
            group = record.group(f"field/{role}")
            first = next(iter(group.values()))
            if not 1 <= index <= len(first):
                raise InputError(
                    f"`index` must be from 1 to {len(first)}, the modes that were kept."
                )
            turn = 1
            if phase_at is not None:
                node = np.linalg.norm(
                    self._flow.arrays["grid/points"][:, :2] - phase_at, axis=1
                ).argmin()
                turn = np.exp(-1j * np.angle(np.ravel(first[index - 1, node])[0]))
            fields |= {f"{role}_{name}": turn * values[index - 1] for name, values in group.items()}
        return self._grid(fields)

    def animate(
        self,
        path: str | Path,
        analysis: str = "base-flow",
        omega_ratio: float | None = None,
        *,
        omega: float | None = None,
        index: int = 1,
        field: str | None = None,
        component: int | None = None,
        frames: int = 24,
        window: tuple[float, float, float, float] | None = None,
    ) -> Path:
        """Save one period of the base flow or of a mode as a loop, and return the file's path.

        The colours keep one scale, and a caption says what is shown and what is left out.

        Args:
            path: A .gif file, or an animated .png.
            analysis: "base-flow", or a kind of analysis, whose mode is found as by `mode`.
            field: By default a base flow's vorticity or a mode's velocity. A forcing that lacks
                the field shows its own first one.
            component: Which of a vector's, from 0. By default the first that does not vanish.
            frames: How many instants of the period.
            window: (x0, x1, y0, y1). By default, where the field moves.
        """
        from fem_meanres.report.animation import animate  # slow to load

        return animate(
            self,
            path,
            analysis,
            omega_ratio,
            omega=omega,
            index=index,
            field=field,
            component=component,
            frames=frames,
            window=window,
        )

    @property
    def has_mesh(self) -> bool:
        return "file" in self.summary.get("base_flow", {}) and "grid/points" in self._flow.arrays

    def _read(self, entry: Row) -> Record:
        if "sweep" in self.summary:
            raise InputError("These are the results of a sweep. Choose one of their `points`.")
        if "comparison" in self.summary:
            raise InputError("These are the results of a comparison. Load one of its `runs`.")
        if "file" not in entry:
            raise InputError("These results came from matrices, so they hold no base flow.")
        return read_record(self.folder / "data" / Path(entry["file"]).name)

    @cached_property
    def _flow(self) -> Record:
        return self._read(self.summary.get("base_flow", {}))

    def _grid(self, fields: dict[str, NDArray]) -> "pyvista.UnstructuredGrid":
        import pyvista  # slow to load, and most ranks never draw

        if not self.has_mesh:
            raise InputError("These results have no mesh. `arrays` returns their vectors.")
        mesh = self._flow.group("grid")
        cells = np.pad(mesh["cells"], ((0, 0), (1, 0)), constant_values=mesh["cells"].shape[1])
        types = np.full(len(cells), mesh["cell_type"], np.uint8)
        grid = pyvista.UnstructuredGrid(cells.ravel(), types, mesh["points"])
        for name, values in fields.items():
            if np.iscomplexobj(values):
                grid[f"{name}_real"], grid[f"{name}_imag"] = values.real.copy(), values.imag.copy()
            else:
                grid[name] = values
        return grid


def least_stable(entry: Row) -> list[float]:
    """Return a spectrum's largest growth rate and its frequency, the phase mode aside, if any."""
    return next((v for j, v in enumerate(entry["values"]) if j != entry["neutral"]), [])


def followed(entry: Row) -> list[float]:
    """Return the least stable value at the frequencies that were asked for, as a sweep follows it.

    A mode that grows at another frequency decides the verdict, but is not the one being followed.
    """
    near = entry.get("near", range(len(entry["values"])))
    return next((entry["values"][j] for j in near if j != entry["neutral"]), [])


def _gains_by_dimension(entry: Row) -> list[tuple[int | None, list[float]]]:
    if "gains_by_dimension" in entry:
        return list(enumerate(entry["gains_by_dimension"], 1))
    return [(None, entry.get("gains", []))]

"""Rewrite a .geo script so that all its cell sizes are multiplied by a factor.

gmsh's own factor, Mesh.MeshSizeFactor, reaches the sizes at points, the background fields and
Mesh.MeshSizeMin and Max. It misses what is given as a count or as a layer: transfinite curves,
extruded layers and boundary layers. gmsh has no way to read an extrusion back, and a script may
mesh itself, so the statements are rewritten. gmsh still evaluates them, in their loops and macros.
"""

import re
from collections.abc import Callable

from fem_meanres.mesh.script import Script

_TRANSFINITE = r"\bTransfinite\s+(?:Curve|Line)\b[^;=]*=([^;]*?)(?:\bUsing\s+(\w+)([^;]*))?;"
_LAYERS = r"\bLayers\s*\{"
_NEW_LAYER_FIELD = r"\b(Field\s*\[[^;=]*\])\s*=\s*BoundaryLayer\s*;"
_FIELD_OPTION = r"\bField\s*\[[^;=]*\]\s*\.\s*(\w+)\s*=([^;]*);"
_MESH_COMMAND = r"\bMesh\s+(?![\s.])[^;={]+;"

_LAYER_DEFAULTS = {"Size": 0.1, "SizeFar": 1, "Ratio": 1.1, "NbLayers": 10}
# The fewest nodes on a curve of each kind, and gmsh's defaults, which keep the curve's shape.
_FEWEST_NODES = {"Mesh.MinimumCircleNodes": 7, "Mesh.MinimumCurveNodes": 3}
_OPTIONS = [
    "Mesh.MeshSizeFactor",
    "Mesh.BoundaryLayerFanElements",
    "Mesh.MinimumLineNodes",
    *_FEWEST_NODES,
]


class Resizer:
    """Multiplies the cell sizes of `scripts`, a file and those it includes, by `factor`."""

    def __init__(self, scripts: list[Script], factor: float) -> None:
        def anywhere(pattern: str) -> bool:
            return any(script.find(pattern) for script in scripts)

        self.factor = float(factor)
        # A layer field that is only a background field is scaled by gmsh.
        self._has_layer_field = anywhere(r"\bBoundaryLayer\s+Field\b")
        self._gmsh_scales_counts = anywhere(r"\bMesh\.FlexibleTransfinite\s*=(?!\s*0\s*;)")
        # The algorithms that leave no triangles need an even number of cells on each curve.
        self._step = 2 if anywhere(r"\bMesh\.RecombinationAlgorithm\s*=\s*[234]\s*;") else 1

    def before_meshing(self) -> str:
        """The statements that scale gmsh's options, once the script has set them."""
        fan, line = "Mesh.BoundaryLayerFanElements", "Mesh.MinimumLineNodes"
        values = {
            "Mesh.MeshSizeFactor": self._length("Mesh.MeshSizeFactor"),
            fan: self._count(fan),
            line: f"({line} > 2) ? 1 + {self._count(f'{line} - 1')} : {line}",
        }
        for name, default in _FEWEST_NODES.items():
            values[name] = f"Max(Min({name}, {default}), 1 + {self._count(f'{name} - 1')})"
        return " ".join(f"{name} = {values[name]};" for name in _OPTIONS)

    def rewrite(self, script: Script) -> None:
        """Edit every statement of one script that sets a size which gmsh's factor misses."""
        for match in script.find(_TRANSFINITE):
            self._transfinite_curve(script, match)
        for match in script.find(_LAYERS):
            self._extruded_layers(script, match)
        if self._has_layer_field:
            for match in script.find(_NEW_LAYER_FIELD):
                self._layer_defaults(script, match)
            for match in script.find(_FIELD_OPTION):
                self._layer_option(script, match)
        for match in script.find(_MESH_COMMAND):
            save = f"unscaled_options[] = {{{', '.join(_OPTIONS)}}};"
            restore = [f"{name} = unscaled_options[{i}];" for i, name in enumerate(_OPTIONS)]
            command = script.source(match.span())
            script.replace(match.span(), " ".join([save, self.before_meshing(), command, *restore]))

    def _transfinite_curve(self, script: Script, match: re.Match[str]) -> None:
        cells = f"Max(1, Floor({script.source(match.span(1))}) - 1)"
        if self._gmsh_scales_counts:
            shrinkage = repr(self.factor)
        else:
            new_cells = self._count(cells, self._step)
            shrinkage = f"{cells} / {new_cells}"
            script.replace(match.span(1), f"1 + {new_cells}")
        # A Bump or a Beta law has the same shape for any number of cells.
        law = match[2] or ""
        if law in ("Progression", "Power"):
            script.replace(match.span(3), f"Abs({script.source(match.span(3))})^({shrinkage})")
        elif law.endswith("_HWall"):
            script.replace(match.span(3), f"({script.source(match.span(3))}) * {shrinkage}")

    def _extruded_layers(self, script: Script, match: re.Match[str]) -> None:
        """Scale Layers{count}, or Layers{counts, heights}, whose heights stay."""
        counts, *heights = script.arguments(match.end())
        if heights:
            self._scale_list(script, counts, self._count)
        else:
            script.replace(counts, self._count(script.source(counts), self._step))

    def _layer_defaults(self, script: Script, match: re.Match[str]) -> None:
        field = script.source(match.span(1))
        for option, default in _LAYER_DEFAULTS.items():
            scaled = self._layer_rules()[option](str(default))
            script.insert(match.end(), f"{field}.{option} = {scaled};")

    def _layer_option(self, script: Script, match: re.Match[str]) -> None:
        if rule := self._layer_rules().get(match[1]):
            if match[2].lstrip().startswith("{"):
                self._scale_list(script, match.span(2), rule)
            else:
                script.replace(match.span(2), rule(script.source(match.span(2))))

    def _layer_rules(self) -> dict[str, Callable[[str], str]]:
        """How the options of a BoundaryLayer field scale, by their present and older names."""
        lengths = ("Size", "SizesList", "SizeFar", "hwall_n", "hwall_n_nodes", "hfar")
        rules: dict[str, Callable[[str], str]] = dict.fromkeys(lengths, self._length)
        rules |= dict.fromkeys(("NbLayers", "FanPointsSizesList"), self._count)
        return rules | dict.fromkeys(("Ratio", "ratio"), self._growth)

    def _scale_list(
        self, script: Script, span: tuple[int, int], rule: Callable[[str], str]
    ) -> None:
        """gmsh has no arithmetic on lists, so a loop before the statement makes a scaled copy."""
        name = f"scaled_list_{span[0]}"
        entry = f"{name}[scaled_index]"
        script.insert(
            script.statement_start(span[0]),
            f"{name}[] = {script.source(span)}; For scaled_index In {{0 : #{name}[] - 1}}\n"
            f"{entry} = {rule(entry)}; EndFor\n",  # gmsh repeats whole lines
        )
        script.replace(span, f"{{{name}[]}}")

    def _length(self, length: str) -> str:
        return f"({length}) * {self.factor!r}"

    def _growth(self, ratio: str) -> str:
        """Cells half as large grow by the same ratio over two of them."""
        return f"({ratio})^{self.factor!r}"

    def _count(self, cells: str, step: int = 1) -> str:
        """Round up, so that any factor below 1 refines, but not for round-off as in 3/0.3."""
        return f"({step} * Ceil(Floor({cells}) / {step * self.factor!r} * (1 - 1e-12)))"

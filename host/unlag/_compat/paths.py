"""The modules that have moved since a release. Names are given without the leading `unlag.`."""

OLD_PACKAGES = ("files", "maths")

_MOVED = {
    "design.coefficients": "design.export",
    "design.mains": "design.clocks",
    "design.model": "model.design",
    "design.starting_points": "design.frontier",
    "files.boards": "board_file",
    "files.coefficients": "design.export",
    "files.design": "design.file",
    "files.plant": "plant_file",
    "maths.compiler": "compiler.build",
    "maths.tradeoff": "design.optimiser",
    "maths.wishes": "design.specification",
    "recordings.resampling": "recordings.clock",
    "recordings.split_clocks": "recordings.roles",
    "recordings.edges": "recovery.measures",
}
# The other modules kept their names, and only changed package.
for _old, _new, _names in (
    ("files.", "", "atomic recordings toml"),
    ("maths.", "", "fitting"),
    ("maths.", "compiler.", "fixed_point integer_model reference timing vectors verification"),
    ("maths.", "design.", "allocation clocks export planning report sensitivity"),
    ("maths.", "fitting.", "modes response"),
    ("maths.", "recordings.", "edges recoverer regridding"),
    ("maths.", "tuning.", "compensation frames trimming"),
    ("", "linear.", "plant"),
    ("adc.", "design.", "glitch"),
    ("design.", "circuits.", "output_filter"),
    ("design.", "model.", "options pins span"),
    ("fitting.", "", "plant_file"),
    ("recordings.", "", "labels"),
    ("fitting.", "linear.", "modes response"),
    ("recordings.", "recovery.", "least_noise measures methods recoverer regridding"),
    ("recordings.", "recovery.", "settling sketch spool survey"),
):
    _MOVED |= {_old + name: _new + name for name in _names.split()}


def successor(name: str) -> str:
    """Return the name that a module or its package moved to, or "" if it has not moved."""
    for old, new in _MOVED.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    return ""

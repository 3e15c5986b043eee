"""The modules and names that have moved since a release. Modules are given without the leading `unlag.`."""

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
    "jobs.fit_frequency": "jobs.fit",
    "maths.compiler": "compiler.build",
    "maths.tradeoff": "design.optimiser",
    "maths.wishes": "design.specification",
    "recordings.resampling": "recordings.clock",
    "recordings.split_clocks": "recordings.roles",
    "recordings.edges": "recovery.measures",
    "virtual.lock": "virtual.session",
    "recordings.sketch": "recovery.regridding",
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
    ("recordings.", "recovery.", "settling spool survey"),
):
    _MOVED |= {_old + name: _new + name for name in _names.split()}

# A module, another that now has some of its names, and those names. One that changed is written old=new.
_MOVED_NAMES = (
    ("circuits.output_filter", "circuits.parts", "CAPACITORS_F E12"),
    ("cli.design_options", "_compat.retired", "board_wishes noise_budget_v"),
    ("compiler.fixed_point", "_compat.retired", "conversion_range"),
    ("design", "limits", "MAX_TAU_S MIN_SMOOTHING_S MIN_TAU_S"),
    ("design", "model.design", "MAX_POLES"),
    ("design", "model.options", "KERNELS MAX_OVERSAMPLE MAX_PERIOD_US"),
    ("design", "stages.resonator", "MAX_DAMPING MAX_RESONANCE_HZ MIN_DAMPING check_resonance"),
    ("design", "stages.smoother", "MAX_SMOOTHING_SAMPLES"),
    ("design.allocation", "design.allocation", "Freedom=FreeParameters SMOOTHING_TOLL=SMOOTHING_PENALTY"),
    ("design.file", "design.file", "design_to_note=pack_design design_from_note=unpack_design"),
    ("design.optimiser", "design.frontier", "Point"),
    ("design.optimiser", "design.optimiser", "curve=trade_off"),
    ("design.optimiser", "design.search", "LONGEST_IN_LAGS SLOWEST_FOR_CLEAN STRETCHES usual_delay_s"),
    ("design.report", "_compat.retired", "ratio"),
    ("design.report", "design.advice", "ADVISED_RATIOS COARSE SHORT_FILTER SWAMPED too_fast"),
    ("design.report", "design.computed", "SETTLING_TAUS"),
    ("design.specification", "design.specification", "Wishes=Specification NO_WISHES=UNSPECIFIED"),
    ("fitting.edges", "_compat.retired", "readings unfinished_edge"),
    ("fitting.frequency", "fitting.thresholds", "POOR_MISFIT"),
    ("fitting.guesses", "fitting.samples", "on_even_grid"),
    ("fitting.prepare", "_compat.retired", "Prepared prepare"),
    ("fitting.signals", "recovery.measures", "find_spikes quantum"),
    ("fitting.solver", "fitting.thresholds", "POOR_MISFIT"),
    ("fitting.verdict", "_compat.retired", "warnings_for"),
    ("jobs.capture", "_compat.retired", "saving"),
    ("jobs.control", "_compat.retired", "restored_on_failure restore"),
    ("jobs.control", "link.device", "undone_on_failure"),
    ("jobs.probing", "_compat.retired", "parked_design"),
    ("jobs.recover", "recovery.live", "MEMORY_TAUS"),
    ("linear.response", "_compat.retired", "frequency_response respond"),
    ("recordings.curves", "curve", "Conversion"),
    ("stages.smoother", "limits", "MIN_SMOOTHING_S"),
)


def moved_names(module: str) -> dict[str, str]:
    """Return the path, as module:name, that each name has now which has left `module`."""
    return {
        name.partition("=")[0]: f"unlag.{new}:{name.rpartition('=')[2]}"
        for old, new, names in _MOVED_NAMES
        if old == module
        for name in names.split()
    }


def successor(name: str) -> str:
    """Return the name that a module or its package moved to, or "" if it has not moved."""
    for old, new in _MOVED.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    return ""

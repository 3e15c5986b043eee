"""Boots the firmware under the MicroPython unix port, as a board would: launch.py FOLDER

../unix.py fills the folder. The files beside this one stand in for the chip. They take the place of built-in
modules, so the firmware cannot tell, and holds no code for them.
"""

import sys

import vfs
from vfs import VfsPosix  # type: ignore[attr-defined]  # only the unix port has it


class _Altered:
    """`original`, with other values for some of its attributes, which are read-only on a built-in."""

    def __init__(self, original: object, **changes: object) -> None:
        self._original, self._changes = original, changes

    def __getattr__(self, name: str) -> object:
        return self._changes[name] if name in self._changes else getattr(self._original, name)


def _mount(root: str) -> None:
    """Make a folder the board's filesystem, and keep the stand-ins within reach."""

    def rename(old: str, new: str) -> None:  # given a root, VfsPosix mixes up the two paths
        VfsPosix().rename(f"{root}/{old}", f"{root}/{new}")

    vfs.umount("/")
    vfs.mount(_Altered(VfsPosix(root), rename=rename), "/")
    vfs.mount(VfsPosix(__file__.rsplit("/", 2)[0]), "/.virtual")
    sys.path[:] = ["/", "/.virtual/on_unix", "/.virtual"]


def _rp2_modules() -> "dict[str, object]":
    package = _Altered(
        None,
        Rp2=lambda: __import__("paced_driver").PacedDriver(),  # not sooner, as it imports the firmware
        resume_in_background=lambda: False,
        park_early=lambda: None,
    )
    names = "rp2", "unlag_fw.rp2", "unlag_fw.rp2.driver", "unlag_fw.rp2.loader"
    return {"machine": __import__("pins")} | {name: package for name in names}


def _esp32_modules() -> "dict[str, object]":
    implementation = _Altered(sys.implementation, **__import__("esp32_chip").IMPLEMENTATION)
    return {
        "machine": __import__("esp32_machine"),
        "unlag_fw.esp32.interrupt": __import__("esp32_interrupt"),
        "sys": _Altered(sys, implementation=implementation),
    }


def _boot() -> None:
    _mount(sys.argv[1] + "/root")
    import clock
    import resets
    import wiring

    modules = _rp2_modules() if wiring.family == "rp2" else _esp32_modules()
    sys.modules.update(modules | {"time": clock})  # type: ignore[arg-type]
    for script in ("/boot.py",) if resets.cause == resets.SOFT_RESET else ("/boot.py", "/main.py"):
        try:
            with open(script) as file:
                exec(file.read(), {"__name__": "__main__"})
        except Exception as error:
            sys.print_exception(error)


_boot()

"""Boots the firmware under the MicroPython unix port, as a board would: launch.py ROOT SETUP.json [soft|hard]

The files beside this one stand in for the chip. They take the place of built-in modules, so the
firmware cannot tell, and holds no code for them.
"""

import json
import sys

import vfs
from vfs import VfsPosix  # type: ignore[attr-defined]  # only the unix port has it


class _Rp2Driver:
    """Stands in for the package unlag_fw.rp2. The driver cannot be imported until the firmware is there."""

    scratch_path = ""

    @staticmethod
    def Rp2() -> object:
        from paced_driver import PacedDriver

        return PacedDriver(_Rp2Driver.scratch_path)

    @staticmethod
    def resume_in_background() -> bool:
        return False

    park_early = resume_in_background  # neither has anything to do


class _Altered:
    """`original`, with other values for some of its attributes, which are read-only on a built-in."""

    def __init__(self, original: object, **changes: object) -> None:
        self._original, self._changes = original, changes

    def __getattr__(self, name: str) -> object:
        return self._changes[name] if name in self._changes else getattr(self._original, name)


class _Folder:
    """A folder as the board's filesystem. Given a root, VfsPosix mixes up the two paths of a rename."""

    def __init__(self, root: str) -> None:
        self._root, self._inside = root, VfsPosix(root)

    def __getattr__(self, name: str) -> object:
        return getattr(self._inside, name)

    def rename(self, old: str, new: str) -> None:
        VfsPosix().rename(f"{self._root}/{old}", f"{self._root}/{new}")


def _boot(root: str, setup_path: str, reset: str) -> None:
    soft = reset == "soft"
    with open(setup_path) as file:
        setup = json.load(file)
    with open(setup_path + ".codes", "rb") as binary:
        code_table = binary.read()
    virtual = __file__.rsplit("/", 2)[0]
    vfs.umount("/")
    vfs.mount(_Folder(root), "/")
    vfs.mount(VfsPosix(virtual), "/.virtual")
    sys.path[:] = ["/", "/.virtual/on_unix", "/.virtual"]

    import clock
    import wiring

    wiring.connect(setup["board"], setup["bench"], code_table)
    sys.modules["time"] = clock
    if setup["family"] == "rp2":
        import pins

        sys.modules["machine"] = pins
        _Rp2Driver.scratch_path = setup_path + ".scratch"
        with VfsPosix().open(_Rp2Driver.scratch_path, "a" if soft else "w"):
            pass
        for name in ("rp2", "unlag_fw.rp2", "unlag_fw.rp2.driver", "unlag_fw.rp2.loader"):
            sys.modules[name] = _Rp2Driver  # type: ignore[assignment]
    else:
        import esp32_chip

        release = esp32_chip.boot(setup_path + ".kept", bool(reset), setup["board"]["arch"])
        sys.modules["machine"] = __import__("esp32_machine")
        sys.modules["unlag_fw.esp32.interrupt"] = __import__("esp32_interrupt")
        implementation = _Altered(sys.implementation, _machine=setup["board"]["machine"], **release)
        sys.modules["sys"] = _Altered(sys, implementation=implementation)  # type: ignore[assignment]

    for script in ("/boot.py",) if soft else ("/boot.py", "/main.py"):
        try:
            with open(script) as file:
                exec(file.read(), {"__name__": "__main__"})
        except Exception as error:
            sys.print_exception(error)


_boot(sys.argv[1], sys.argv[2], "".join(sys.argv[3:]))

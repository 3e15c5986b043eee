"""Old names of `unlag.design.file`."""

from unlag.design.file import pack_design, unpack_design

design_to_note, design_from_note = pack_design, unpack_design

"""Names that have left `unlag.recordings.curves`."""

from unlag.curve import Conversion as Conversion
